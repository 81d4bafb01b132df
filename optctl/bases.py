"""The families of controls that `DirectSearch` and `Optax` search over."""

from optctl._methods.parametric.bases import (
    BSpline,
    Custom,
    Legendre,
    PiecewiseConstant,
    PiecewiseLinear,
    Policy,
    Polynomial,
    SineSeries,
    TanhSteps,
)

__all__ = [
    "BSpline",
    "Custom",
    "Legendre",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Policy",
    "Polynomial",
    "SineSeries",
    "TanhSteps",
]
