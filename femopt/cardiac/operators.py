"""The default heart model's operators, for a user's own `InverseProblem`."""

from __future__ import annotations

import firedrake as fd
import pyadjoint
import ufl
from ufl import Form

from femopt.cardiac.model.active_strain import ActiveStrain
from femopt.cardiac.options import CardiacOptions
from femopt.cardiac.preprocessing.cine import Cine
from femopt.cardiac.preprocessing.ventricle import mesh_ventricle
from femopt.cardiac.preprocessing.views import View, long_axis_views
from femopt.core.tape import record_functional
from femopt.fem.values import Function, filled
from femopt.io.arguments import checked
from femopt.io.images import ImageSource
from femopt.runtime.errors import InputError
from femopt.runtime.progress import Stopwatch


class CardiacOperators:
    """The mesh, the misfit and the stored energy with which `track_heart` tracks a frame.

    Making it meshes the ventricle and searches each frame for its natural shape. The mesh has its
    axes along those of the slices, lengths in mm, and the tags 0 (surrounding), 1 (muscle) and
    2 (cavity).

    Parameters
    ----------
    cine, segmentation : Image or path
        The frames, and the labels of one of them.
    options : CardiacOptions
        The segmented frame, the labels and the size of the cells, with the default law.

    Attributes
    ----------
    space : firedrake.FunctionSpace
        That of the displacement.

    Examples
    --------
    >>> options = femopt.CardiacOptions(frame=0, myocardium=1, cavity=2)
    >>> heart = femopt.CardiacOperators("cine.nii.gz", "heart.nii.gz", options)
    >>> problem = femopt.InverseProblem(
    ...     forward=None,
    ...     misfit=lambda u: heart.misfit(u, frame=1),
    ...     regularization=lambda u: 0.1 * heart.energy(u, heart.natural_shape(frame=1)),
    ...     controls=heart.natural_shape(frame=1),
    ... )
    """

    @checked
    def __init__(
        self, cine: ImageSource, segmentation: ImageSource, options: CardiacOptions
    ) -> None:
        if not options.is_active:
            raise InputError("these operators are those of `--law active-strain`")
        series = Cine.read(cine, segmentation, options)
        mesh, views = mesh_ventricle(series, options).mesh, [View.of_stack(series)]
        with pyadjoint.stop_annotating():
            self._model = ActiveStrain(mesh, series, options.beta, Stopwatch())
        frames = range(len(series.frames))
        self._model.look_at([views + long_axis_views(series, None)] * len(frames), frames)
        self.space = self._model.heart.state.function_space()

    def natural_shape(self, frame: int) -> Function:
        """The displacement at which the muscle of that frame would be free of stress."""
        return filled(
            fd.Function(self.space), self._model.natural(frame)[self._model.heart.vertices]
        )

    def misfit(self, displacement: Function, frame: int) -> float:
        """The robust distance between that frame at x + u(x) and the segmented frame at x."""
        return record_functional(self._model.problem(frame).terms.terms[0], displacement)

    def energy(self, displacement: Function, natural: Function) -> Form:
        """The UFL form of the energy that is stored on leaving the natural shape."""
        heart = self._model.heart
        return ufl.replace(heart.form, {heart.state: displacement, heart.natural: natural})
