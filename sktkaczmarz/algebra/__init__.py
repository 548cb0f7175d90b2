"""Linear algebra under the t-product, for real and complex tensors."""

from ._linalg import t_inv, t_lstsq, t_pinv, t_svd, t_tls
from ._products import bcirc, fold, t_identity, t_product, t_transpose, unfold

__all__ = [
    "bcirc",
    "fold",
    "t_identity",
    "t_inv",
    "t_lstsq",
    "t_pinv",
    "t_product",
    "t_svd",
    "t_tls",
    "t_transpose",
    "unfold",
]
