"""The bases of all the controls together, as a function of one flat vector of coefficients."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from optctl._engine.arrays import Array, join, xp
from optctl._errors import ProblemError
from optctl._methods.parametric.bases import Basis, Legendre, Policy
from optctl._problem.layout import Layout
from optctl._problem.values import check_names

Bases: TypeAlias = Basis | dict[tuple[str, ...], Basis]  # one for all controls, or by name


class Group(NamedTuple):
    names: tuple[str, ...]
    columns: np.ndarray
    basis: Basis


def as_basis(given: object) -> Bases:
    """A basis, or a dict of them by control or by a tuple of controls."""
    if isinstance(given, Mapping):
        return {
            key if isinstance(key, tuple) else (key,): _one_basis(value)
            for key, value in given.items()
        }
    return _one_basis(given)


def _one_basis(given: object) -> Basis:
    if given is None or isinstance(given, Basis):
        return given or Legendre(8)
    if isinstance(given, eqx.Module) and callable(given):
        return Policy(given)
    raise ProblemError(
        f"basis must be one of oc.bases, a module, or a dict of them by control, not {given!r}."
    )


def groups(basis: Bases, controls: Layout, states: Layout) -> list[Group]:
    """A control that a dict leaves out gets the default basis."""
    by_names = dict(sorted(basis.items())) if isinstance(basis, dict) else {controls.names: basis}
    named = [name for names in by_names for name in names]
    check_names(named, controls.names, "basis", "control")
    if len(set(named)) < len(named) or not controls.size:
        raise ProblemError(f"There must be controls, and one basis for each, but it names {named}.")
    if rest := tuple(name for name in controls.names if name not in named):
        by_names[rest] = _one_basis(None)
    found = []
    for names, each in by_names.items():
        check_names(
            [each.over] * (each.over is not None),
            states.labels,
            "The `over` of a basis",
            "scalar state",
        )
        columns = np.concatenate(
            [np.arange(controls.size)[controls.slices[name]] for name in names]
        )
        if each.rate is not None and each.rate.shape not in ((), columns.shape):
            raise ProblemError(
                f"The rate of the basis of {names} must be one number, or one for each."
            )
        found.append(Group(names, columns, each))
    return found


class Family:
    """Works in the user's units. An argument is a group's `s`, or the state for a policy."""

    def __init__(self, basis: Bases, controls: Layout, states: Layout) -> None:
        self.groups, self.controls, self.states = groups(basis, controls, states), controls, states
        self.order = np.argsort(np.concatenate([group.columns for group in self.groups]))
        line = np.linspace(0, 1, 5)
        self.template = [
            group.basis.fit(line, np.zeros((5, len(group.columns)))) for group in self.groups
        ]
        self.size = sum(leaf.size for leaf in jax.tree.leaves(self.template))

    def flat(self, coefficients: list) -> Array:
        return join(jax.tree.leaves(coefficients))

    def unflat(self, flat: Array) -> list:
        leaves, structure = jax.tree.flatten(self.template)
        ends = np.cumsum([leaf.size for leaf in leaves])
        return jax.tree.unflatten(
            structure,
            [
                flat[end - leaf.size : end].reshape(leaf.shape)
                for leaf, end in zip(leaves, ends, strict=True)
            ],
        )

    def spans(self, first: Array, last: Array) -> Array:
        """The range of each group's argument, given the state at the two ends of a guess."""

        def span(basis: Basis) -> PyTree:
            index = basis.over and self.states.labels.index(basis.over)
            return (0.0, 1.0) if basis.over is None else basis.span or (first[index], last[index])

        return join([end for group in self.groups for end in span(group.basis)]).reshape(-1, 2)

    def argument(self, index: int, spans: Array, tau: Array, x: Array) -> Array:
        basis = self.groups[index].basis
        if basis.over is None:
            return x[..., : self.states.size] if isinstance(basis, Policy) else tau
        lo, hi = spans[index]
        return (x[..., self.states.labels.index(basis.over)] - lo) / (hi - lo)

    def fit(self, spans: Array, tau: Array, x: Array, u: Array) -> Array:
        pairs = enumerate(self.groups)
        return self.flat(
            [
                group.basis.fit(self.argument(i, spans, tau, x), u[:, group.columns])
                for i, group in pairs
            ]
        )

    def sizes(self, scale: Array) -> Array:
        pairs = zip(self.groups, self.template, strict=True)
        return self.flat(
            [group.basis.sizes(template, scale[group.columns]) for group, template in pairs]
        )

    def breaks(self, coefficients: list) -> Array:
        pairs = zip(self.groups, coefficients, strict=True)
        return join([group.basis.breaks(each) for group, each in pairs if group.basis.over is None])

    def rates(self) -> tuple[np.ndarray, Array]:
        """The controls whose rate is limited, and those limits."""
        limited = [group for group in self.groups if group.basis.rate is not None]
        columns = np.concatenate([np.zeros(0, int), *(group.columns for group in limited)])
        return columns, join([group.basis.rate + np.zeros(len(group.columns)) for group in limited])

    def __call__(
        self, coefficients: list, spans: Array, tau: Array, inside: Array, x: Array
    ) -> Array:
        """All the controls at one point, before their bounds."""
        parts = []
        for i, (group, each) in enumerate(zip(self.groups, coefficients, strict=True)):
            s = self.argument(i, spans, tau, x)
            value = group.basis.evaluate(each, s, inside if group.basis.over is None else s)
            value = join(
                [value[name] for name in group.names] if isinstance(value, dict) else [value]
            )
            if len(value) != len(group.columns):
                raise ProblemError(
                    f"The basis of {group.names} gives {len(value)} "
                    f"values, not {len(group.columns)}."
                )
            parts.append(value)
        return xp.concatenate(parts)[self.order]

    def named(self, flat: Array) -> dict[str | tuple[str, ...], PyTree]:
        """The coefficients by the name of the control, or by the names of a group."""
        whole = lambda basis, each: basis.whole(each) if hasattr(basis, "whole") else each
        pairs = zip(self.groups, self.unflat(flat), strict=True)
        return {
            g.names if len(g.names) > 1 else g.names[0]: whole(g.basis, each) for g, each in pairs
        }
