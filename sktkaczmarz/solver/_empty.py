"""Channels of a sparse matrix that no row uses, as hashing leaves by the million.

Their coefficients are zero, so a fit leaves them out and puts the zeros back.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._common import Array, Transform, energy
from ._progress import Observer
from ._result import Fit
from ._settings import Settings, check_bounds, check_coef
from .data import SparseTensor, Tensor


class UsedChannels:
    """The channels that a row uses, or that the start or the bounds keep from zero.

    Those that are `needed` stay too. If over half are used, all are kept, since a
    narrower copy of A would save little.
    """

    def __init__(
        self,
        A: Tensor,
        n4: int,
        settings: Settings,
        transform: Transform,
        needed: Array | slice,
    ) -> None:
        self._settings, self._transform = settings, transform
        self._shape = A.shape[1], n4
        is_used = np.ones(A.shape[1], bool)
        if isinstance(A, SparseTensor):
            is_used = A.used_channels()
            is_used[needed] = True
            if settings.init is not None:
                is_used |= np.any(self._coef("init"), axis=(1, 2))
            if bounds := check_bounds(settings, self._shape, transform):
                is_used |= np.any((bounds[0] > 0) | (bounds[1] < 0), axis=(1, 2))
            is_used[0] |= not is_used.any()
        self.is_all = bool(2 * is_used.sum() > len(is_used))
        self.kept = np.flatnonzero(is_used | self.is_all)

    def _coef(self, name: str) -> Array:
        value = getattr(self._settings, name)
        return check_coef(value, name, self._shape, self._transform)

    def settings(self) -> Settings:
        """Return the settings for the kept channels."""
        settings, changes = self._settings, dict[str, Any]()
        if self.is_all:
            return settings
        for name in ("init", "coef_true"):
            if getattr(settings, name) is not None:
                changes[name] = self._coef(name)[self.kept]
        if bounds := check_bounds(settings, self._shape, self._transform):
            changes["bounds"] = tuple(side[self.kept] for side in bounds)
        return replace(settings, **changes)

    def rows(self, A: Tensor) -> Tensor:
        """Return the kept channels of A."""
        if self.is_all or not isinstance(A, SparseTensor):
            return A
        return A.with_channels(self.kept)

    def widened(self, values: Array) -> Array:
        """Return values for all channels, given those of the kept ones."""
        wide = np.zeros((self._shape[0], *values.shape[1:]), values.dtype)
        wide[self.kept] = values
        return wide

    def observer(self, observer: Observer | None) -> Any:
        """Return an observer of the narrow fit that shows this one all channels."""
        if observer is None or self.is_all:
            return observer

        def observe(step: int, model: Callable[[], tuple[Array, Array]]) -> bool:
            def wide_model() -> tuple[Array, Array]:
                coef, intercept = model()
                return self.widened(coef), intercept

            return observer(step, wide_model)

        observe.interval = observer.interval  # type: ignore[attr-defined]
        return observe

    def restore(self, fit: Fit) -> None:
        """Give a fit on the kept channels the others too."""
        if self.is_all:
            return
        fit.coef = self.widened(fit.coef)
        if fit.means is not None:
            fit.means = fit.means._replace(A=self.widened(fit.means.A))
        if "true_error" in fit.history:
            missed = energy(np.delete(self._coef("coef_true"), self.kept, 0)).sum()
            fit.history["true_error"] = np.sqrt(fit.history["true_error"] ** 2 + missed)
