"""What is known of JAX's primitives. One that is not listed here or in `rules` is under suspicion.

A whole number or a flag that a suspect makes of a real one is taken for a jump, and whatever else
it gives is searched for pulses.
"""

import jax.numpy as jnp

from optctl import _jax


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each result is a sum of entries of the operands, or one of them.
LINEAR = _names(
    """add add_any sub neg convert_element_type copy device_put name stop_gradient real imag conj
    complex broadcast_in_dim broadcast_to reshape squeeze transpose rev concatenate stack unstack
    split slice dynamic_slice dynamic_update_slice gather scatter scatter-add scatter-sub pad tile
    select_n reduce_sum cumsum reduce_window_sum fft iota empty optimization_barrier stage pvary
    psum_invariant sharding_constraint reshard platform_index new_ref get swap addupdate freeze"""
)
PRODUCTS = _names("mul dot_general conv_general_dilated")
WAVES = _names("sin cos sinpi cospi")
# These have all derivatives, but for a pole, the edge of their domain or a branch cut.
_ANALYTIC = _names(
    """div square integer_pow pow sqrt rsqrt cbrt exp exp2 expm1 exp2m1 log log2 log1p log2p1 tan
    tanpi asin acos atan atan2 asinpi acospi atanpi atan2pi sinh cosh tanh asinh acosh atanh
    logistic erf erfc erf_inv lgamma digamma polygamma igamma igammac igamma_grad_a zeta bessel_i0e
    bessel_i1e regularized_incomplete_beta one_minus_square polynomial fma fmuladd reduce_prod
    cumprod cumlogsumexp scatter-mul"""
)
# Their pivots and signs jump, but not what is solved with them.
_FACTORS = _names(
    """cholesky cholesky_update lu lu_pivots_to_permutation qr geqrf geqp3 ormqr householder_product
    eig eigh svd schur hessenberg tridiagonal triangular_solve tridiagonal_solve
    symmetric_product"""
)
# A flag that is set at one point alone changes no integral.
_AT_A_POINT = _names("eq ne is_finite")
# They are as smooth as the programs that they hold.
CALLS = _names("jit closed_call core_call remat2 checkpoint")
HOLDERS = CALLS | _names(
    "cond scan while custom_jvp_call custom_vjp_call custom_linear_solve custom_vmap_call"
)
SMOOTH = LINEAR | PRODUCTS | WAVES | _ANALYTIC | _FACTORS | _AT_A_POINT

# These functions of JAX's and of ours branch only to keep their digits, pivot, or find a cell.
_SMOOTH_CALLS = _names(
    """hypot sinc softplus log_sigmoid solve inv expm det _det slogdet lstsq _lstsq pinv _pinv
    nan_to_num cubic window"""
)


def is_smooth_call(equation: _jax.Equation) -> bool:
    return _jax.library_name(equation) in _SMOOTH_CALLS


def is_real(variable: object) -> bool:
    dtype = getattr(variable.aval, "dtype", None)  # type: ignore[attr-defined]
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating)


def is_whole(variable: object) -> bool:
    """Whether it is a whole number or a flag."""
    dtype = getattr(variable.aval, "dtype", None)  # type: ignore[attr-defined]
    return dtype is not None and (
        jnp.issubdtype(dtype, jnp.integer) or jnp.issubdtype(dtype, jnp.bool_)
    )
