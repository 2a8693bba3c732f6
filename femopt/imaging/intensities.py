"""Which of an image's intensities are signal, which background, and which mere filling."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from femopt.imaging.image import Image, first_frame
from femopt.runtime.arrays import Array

_SAMPLE = 2_000_000
_LEAST_BORDER_FRACTION = 0.02
# With so few values an image is a drawing, in which a flat region is no sign of filling.
_DRAWN_VALUES = 16


@dataclass(frozen=True)
class Levels:
    """The signal runs from `low` to `high`. `fills` are constants above `low` that mean no data."""

    low: float
    high: float
    background: float
    fills: tuple[float, ...] = ()

    def scaled(self, image: Image) -> Image:
        """Intensities in [0, 1], and 0 for the filling."""
        array = np.subtract(image.array, self.low, dtype=np.float32, casting="unsafe")
        array /= self.high - self.low
        for fill in self.fills:
            filled = image.array == fill
            if fill <= self.high:
                # Single voxels of tissue may have this value too.
                block = np.ones((2,) * filled.ndim, bool)
                filled = ndimage.binary_opening(np.pad(filled, 1, "edge"), block)
                filled = filled[(slice(1, -1),) * filled.ndim]
            array[filled] = 0
        return replace(image, array=array.clip(0, 1, array))


def levels(array: Array, known: Array | None = None) -> Levels:
    """The levels of a scalar image. Only the `known` voxels set the signal's range."""
    plateaus = _plateaus(array)
    stride = max(round((array.size / _SAMPLE) ** (1 / array.ndim)), 1)
    thinned = (slice(None, None, stride),) * array.ndim
    sample = array[thinned].astype(np.float64)
    signal = sample[~np.isin(sample, list(plateaus)) & (True if known is None else known[thinned])]
    if len(np.unique(signal[:: max(len(signal) // 10_000, 1)])) <= _DRAWN_VALUES:
        low, high = float(array.min()), float(array.max())
        return Levels(low, high, next(iter(plateaus), low))

    darkest, dark, brightest = np.percentile(signal, [0.1, 5, 99.9]).tolist()
    if brightest == darkest:
        darkest, brightest = float(signal.min()), float(signal.max())
    span = brightest - darkest
    fills = tuple(
        value
        for value, fraction in plateaus.items()
        if value > brightest + span / 4
        or (
            dark < value < brightest
            and (value == 0 or fraction > 0.5)
            and _stands_out(sample, value)
        )
    )
    floor = max((value for value in plateaus if value <= dark), default=None)
    air = signal[signal < darkest + span / 10]
    has_air = len(air) > len(signal) / 10
    if floor is not None and (floor >= darkest - span / 20 or not has_air):
        # Padding far below the signal must not squeeze its contrast.
        return Levels(max(floor, darkest - span / 2), brightest, floor, fills)
    border = _border(array)
    if fills and not has_air:
        return Levels(darkest - span / 10, brightest, fills[0], fills)
    if not fills and floor is None and (even := _even_level(border, span)) is not None:
        return Levels(even if even < darkest + span / 10 else darkest, brightest, even)
    outer_air = border[~np.isin(border, list(plateaus)) & (border < darkest + span / 10)]
    background = float(np.median(outer_air if len(outer_air) else air))
    return Levels(background if has_air else darkest, brightest, background, fills)


def background(image: Image) -> Array:
    """What each component would show beyond the image's edge."""
    frames = image.array.reshape(*image.grid.shape, -1)
    return np.array([levels(frames[..., n]).background for n in range(frames.shape[-1])])


def stated_background(image: Image) -> Array:
    """The same, but 0 for a positive quantity that has not leveled off at its edge, like a dose."""
    frames, found = image.array.reshape(*image.grid.shape, -1), background(image)
    for n, frame in enumerate(np.moveaxis(frames, -1, 0)):
        if not (frame.min() >= 0 and 0 < found[n] < frame.max() / 2) or _plateaus(frame):
            continue
        low, high = np.percentile(_border(frame), [10, 50])
        noise = np.median(np.abs(np.diff(_border(frame), 3))) / 3
        if high - low > max(0.1 * found[n], 3 * noise):
            found[n] = 0
    return found


def background_label(labels: Image) -> int:
    """0, unless it does not occur and another label surrounds the rest."""
    value, fraction = next(iter(_plateaus(first_frame(labels)).items()), (0, 0.0))
    surrounds = fraction > 0.9 and labels.array.all() and (labels.array != value).any()
    return int(value) if surrounds else 0


def faces(array: Array) -> list[Array]:
    """The first and the last plane along each axis."""
    return [np.take(array, end, axis) for axis in range(array.ndim) for end in (0, -1)]


def _border(array: Array) -> Array:
    return np.concatenate([face.ravel() for face in faces(array)]).astype(np.float64)


def _plateaus(array: Array) -> dict[float, float]:
    """The values that cover patches of the border, and their fractions of it, the largest first."""
    flat = []
    for face in faces(array):
        face = face.astype(np.float64)
        flat.append(face[ndimage.minimum_filter(face, 3) == ndimage.maximum_filter(face, 3)])
    values, counts = np.unique(np.concatenate(flat), return_counts=True)
    fractions = counts / sum(face.size for face in faces(array))
    return {
        float(values[n]): float(fractions[n])
        for n in np.argsort(-fractions)
        if fractions[n] > _LEAST_BORDER_FRACTION
    }


def _stands_out(array: Array, value: float) -> bool:
    """Whether the image jumps at a plateau's edge, and does not fade into it."""
    plateau = array == value
    rim = array[ndimage.binary_dilation(plateau) & ~plateau]
    return bool(rim.size and np.median(np.abs(rim - value)) > 0.05 * array[~plateau].std())


def _even_level(border: Array, span: float) -> float | None:
    """The border's intensity, if it has only one but for noise."""
    lower, middle, upper = np.percentile(border, [25, 50, 75])
    return float(middle) if upper - lower < span / 20 else None
