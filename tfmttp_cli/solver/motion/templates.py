"""Templates from the model, on which the search places single frames."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..geometry.groups import translation
from ..geometry.pyramid import Grid, Layer, warp_all
from ..geometry.warp import sample
from ..paper.gauss_newton import Stop
from ..running import blocks, evenly
from .detail import Detail
from .following import follow
from .joint import Context, fitted_step
from .matching import CLEAR_GAIN, LEAST_EVIDENCE, PROBES, Match, Pair, better
from .prepare import Pyramid
from .proposals import by_shift
from .subspace import Subspace
from .verdicts import UsualMatch

_REPEATING = 0.33  # a sidelobe's height
_FITTED_SIDELOBE = 1.5  # a fitted turn or zoom raises it by up to this
_LEADING_SLICES = 3  # as many as a matt surface has under any light
_MIXES = 3
_AT_A_GLANCE = 0.85  # of the usual information in a pixel: a pose half a grid pixel off holds less
_AMPLE = 100  # nats for each parameter: beyond, more evidence hardly lowers the stated uncertainty

Search = Callable[[Pyramid, Sequence[np.ndarray], Match], Match]
"""From a frame, its hints and its best match so far, to a match that is no worse."""


@dataclass(frozen=True)
class Template:
    detail: Detail
    origin: np.ndarray
    """From its pixels to the model's."""

    @classmethod
    def cut(cls, box: Grid, planes: Sequence[tuple[Grid, np.ndarray, np.ndarray]]) -> Template:
        """The part in `box` of an image and its trust on each level. `box` is on the coarsest."""
        origin, size = (
            translation(box.left * box.step, box.top * box.step),
            (box.size[0] * box.step, box.size[1] * box.step),
        )
        layers = []
        for grid, *images in planes:
            shift = translation(origin[0, 2] / grid.step - grid.left, origin[1, 2] / grid.step - grid.top)
            image, trust = (
                sample(each, shift, (size[0] // grid.step, size[1] // grid.step), "nearest")
                for each in images
            )
            layers.append(Layer(image, trust, grid.step, size, 1.0, precise=False))
        return cls(Detail(layers), origin)

    def pair(self, frame: Pyramid, hint: np.ndarray, dof: int) -> Pair:
        return Pair(self.detail, frame.detail, hint @ self.origin, dof)

    def in_model(self, match: Match) -> Match:
        return replace(match, pose=match.pose @ np.linalg.inv(self.origin))


@dataclass(frozen=True)
class Placer:
    """Places frames on a model that they are no part of."""

    subspaces: Sequence[Subspace]
    """On the search's levels."""
    dof: int
    enough: float
    """The correlation at which the search for a frame ends."""
    usual_match: UsualMatch
    context: Context

    @classmethod
    def of(
        cls,
        frames: Sequence[Pyramid],
        poses: np.ndarray,
        enough: float,
        usual_match: UsualMatch,
        context: Context,
    ) -> Placer:
        levels = zip(
            *(frame.layers[frame.search_level : frame.search_level + 2] for frame in frames), strict=True
        )
        return cls(
            [fitted_step(layers, poses, context).subspace for layers in levels],
            context.search_dof,
            enough,
            usual_match,
            context,
        )

    @cached_property
    def mosaics(self) -> list[Template]:
        """The leading slices. Under a moving light, a frame may be like one of them and unlike the first."""
        count = min(_LEADING_SLICES, *(len(each.slices) for each in self.subspaces))
        return [
            Template.cut(
                self.subspaces[-1].grid, [(each.grid, each.slices[k], each.seen) for each in self.subspaces]
            )
            for k in range(count)
        ]

    def likeness(self, frame: Pyramid, pose: np.ndarray) -> Template:
        """The mix of the slices that is most like the frame at `pose`."""
        layers, planes = frame.layers[frame.search_level :], []
        for layer, whole in zip(layers, self.subspaces, strict=False):
            near = whole.within(Grid.around([layer], pose[None]), 2)
            view, trust = warp_all([layer], pose[None], near.grid)
            planes.append((near.grid, near.predict(near.regress(view, trust * near.seen))[0], near.seen))
        return Template.cut(planes[-1][0], planes)

    @cached_property
    def _plain(self) -> Template | None:
        """The finer band of the first slice, unless it repeats or the usual frame proves little."""
        usual, fine = self.usual_match, self.subspaces[0]
        clear = usual.correlation > 0 and usual.evidence >= _AMPLE * self.dof
        if not (clear and self.context.options.search):
            return None
        plain = Template.cut(fine.grid, [(fine.grid, fine.slices[0], fine.seen)])
        return plain if plain.detail.bands[0].sidelobe <= _REPEATING else None

    def glance(self, frame: Pyramid, hint: np.ndarray) -> Match | None:
        """The match at the one peak of one band's correlation, if it is near `hint` and as good as is usual.

        Most frames of a movie are such, and need no more of the search.
        """
        if self._plain is None:
            return None
        detail = Detail([frame.layers[frame.search_level]])
        pair = Pair(self._plain.detail, detail, hint @ self._plain.origin, self.dof)
        peaks = by_shift(pair.template, pair.frame, pair.hint)
        if len(peaks) != 1:
            return None
        match = pair.at(peaks[0])
        usual = match.correlation >= self.usual_match.correlation_for(_AT_A_GLANCE)
        ample = match.evidence >= _AMPLE * self.dof and self.usual_match.admits(match)
        return self._plain.in_model(match) if usual and ample and pair.is_sure(match) else None

    def place(self, frames: Sequence[Pyramid], hints: Sequence[Sequence[np.ndarray]]) -> list[Match]:
        """Each frame's best match. Its `hints` start with the likeliest pose, and end with its neighbour's.

        A frame that matches at the first try gets no more, and a later match must be clearly better.
        """
        every = range(len(frames))
        firsts = [self._first(frames[at], hints[at]) for at in every]
        doubtful = [at for at in every if not self._stands(frames[at], firsts[at], hints[at][-1])]
        matches = list(firsts)

        def helps(search: Search, some: Sequence[int]) -> bool:
            before = list(matches)
            for at in some:
                matches[at] = search(frames[at], hints[at], before[at])
            return any(
                matches[at].evidence > CLEAR_GAIN * max(before[at].evidence, 0) and matches[at].holds
                for at in some
            )

        for search in (self._near, self._wide, self._unoccluded):
            unusual = sorted(
                (at for at in doubtful if not self._is_usual(matches[at])),
                key=lambda at: matches[at].correlation,
            )
            lost = [at for at in unusual if not self.usual_match.admits(matches[at])]
            probes = evenly(lost, PROBES) if search == self._wide else lost
            if helps(search, probes):
                helps(search, [at for at in lost if at not in probes])
            # Many frames may be unusual in what no pose mends, such as their light. The weakest tell.
            weak = [at for at in unusual if at not in lost]
            while helps(search, weak[:PROBES]):
                del weak[:PROBES]
        for at in doubtful:
            match = matches[at] if matches[at].evidence > CLEAR_GAIN * firsts[at].evidence else firsts[at]
            matches[at] = replace(
                match, ambiguous=self.usual_match.is_weak(match) and self._could_be_a_repeat(match)
            )
        return matches

    def _first(self, frame: Pyramid, hints: Sequence[np.ndarray]) -> Match:
        found = self._on(self.mosaics[0], frame, hints[0])
        if self._is_usual(found) or len(self.mosaics) == 1:
            return found
        return better(self._judged(frame, found, hints[0]), *self._on_any_mix(frame, hints[0]))

    def _stands(self, frame: Pyramid, match: Match, hint: np.ndarray) -> bool:
        """It is as good as is usual, or it is a partly hidden frame beside its neighbour."""
        if self._is_usual(match):
            return True
        mosaic = self.mosaics[0]
        sure = mosaic.pair(frame, hint, self.dof).is_sure(replace(match, pose=match.pose @ mosaic.origin))
        return sure and not self._could_be_a_repeat(match)

    def _could_be_a_repeat(self, match: Match) -> bool:
        sidelobe = max(each.detail.bands[0].sidelobe for each in self.mosaics)
        return (
            sidelobe > _REPEATING
            and match.correlation < _FITTED_SIDELOBE * sidelobe * self.usual_match.correlation
        )

    def _near(self, frame: Pyramid, hints: Sequence[np.ndarray], found: Match) -> Match:
        """The best of `found` and the quick matches from each hint: with the likeness, and with any mix."""
        for hint in hints:
            if len(self.mosaics) > 1 and not self._is_usual(found):
                found = better(
                    found, self._judged(frame, self._on(self.likeness(frame, hint), frame, hint), hint)
                )
            if hint is not hints[0] and not self._is_usual(found):
                found = better(found, *self._on_any_mix(frame, hint))
        return found

    def _on_any_mix(self, frame: Pyramid, hint: np.ndarray) -> list[Match]:
        """One slice of a relief matches another light best half a bump away. All together do not."""
        first, *others = self.mosaics
        if not (others and self.context.options.search):
            return [self._on(first, frame, hint)]
        pair = first.pair(frame, hint, self.dof)
        peaks = pair.distinct(
            by_shift(pair.template, pair.frame, pair.hint, *(each.detail for each in others))
        )
        matches = [self._judged(frame, first.in_model(pair.at(pose)), hint) for pose in peaks[:_MIXES]]
        return [
            match for match in matches if match.evidence >= 2 * LEAST_EVIDENCE
        ]  # a free mix has more luck

    def _wide(self, frame: Pyramid, hints: Sequence[np.ndarray], found: Match) -> Match:
        """The best of `found` and the matches with each mosaic among all turns and zooms."""
        for mosaic in self.mosaics if self.context.options.search and self.dof > 2 else ():
            if self._is_usual(found):
                break
            pair = replace(mosaic.pair(frame, hints[-1], self.dof), enough=self.enough)
            # The bar is what the frame has on this one slice, where it now lies.
            if (match := pair.wide()).holds and match.evidence > CLEAR_GAIN * pair.at(
                found.pose @ mosaic.origin
            ).evidence:
                found = better(found, self._judged(frame, mosaic.in_model(match), hints[-1]))
        return found

    def _unoccluded(self, frame: Pyramid, hints: Sequence[np.ndarray], found: Match) -> Match:
        """Far turned frames under another light are often found only so."""
        return better(found, *(self._descended(frame, pose, hints[-1]) for pose in (found.pose, hints[-1])))

    def _descended(self, frame: Pyramid, pose: np.ndarray, hint: np.ndarray) -> Match:
        """The match after the joint step, which sets aside the occluders that the search's steps follow."""
        poses = pose[None]
        for layer, whole in reversed(
            list(zip(frame.layers[frame.search_level :], self.subspaces, strict=False))
        ):
            near = whole.within(Grid.around([layer], poses), 4)
            dof = self.dof if whole is self.subspaces[0] else min(self.dof, 4)
            poses = follow([layer], poses, near, dof, Stop(6, 0.1), self.context).poses
        template = self.likeness(frame, poses[0])
        return template.in_model(template.pair(frame, hint, self.dof).at(poses[0] @ template.origin))

    def _judged(self, frame: Pyramid, match: Match, hint: np.ndarray) -> Match:
        """A match with one slice, as a match with the model."""
        if len(self.mosaics) == 1:
            return match
        template = self.likeness(frame, match.pose)
        return better(
            match,
            template.in_model(template.pair(frame, hint, self.dof).best_of([match.pose @ template.origin])),
        )

    def _on(self, template: Template, frame: Pyramid, hint: np.ndarray) -> Match:
        pair = template.pair(frame, hint, self.dof)
        found = pair.quick() if self.context.options.search else None
        if not (found and found.holds):
            found = pair.best_of([pair.hint])  # what chance could give never moves a frame far
        return template.in_model(found)

    def _is_usual(self, match: Match) -> bool:
        return match.holds and match.correlation >= self.enough


def left_out_matches(
    frames: Sequence[Pyramid],
    poses: np.ndarray,
    hints: np.ndarray,
    coefficients: np.ndarray,
    dof: int,
) -> list[Match]:
    """How well each of the frames that made a model matches a likeness that is made of the others alone."""
    mix = ((coefficients / (np.linalg.norm(coefficients, axis=0) + 1e-12)) @ coefficients.T).astype(
        np.float32
    )
    np.fill_diagonal(mix, 0)
    stacks, level = [], frames[0].search_level
    for each in range(level, level + len(frames[0].detail.bands)):
        layers = [replace(frame.layers[each], precise=False) for frame in frames]
        grid = Grid.around(layers, poses)
        views, trust = warp_all(layers, poses, grid)
        views *= trust
        stacks.append((grid, views, trust, trust.sum(axis=0), layers))

    def some(block: slice) -> list[Match]:
        planes = []
        for grid, views, trust, cover, _ in stacks:
            others = np.maximum(cover - trust[block], 0)
            planes.append(
                (
                    grid,
                    np.tensordot(mix[block], views, 1) / np.maximum(others, np.float32(0.5)),
                    np.minimum(others, 1),
                )
            )
        found = []
        for at, index in enumerate(range(len(frames))[block]):
            box = Grid.around([stacks[-1][-1][index]], poses[[index]])
            template = Template.cut(box, [(grid, images[at], seen[at]) for grid, images, seen in planes])
            found.append(
                template.in_model(
                    template.pair(frames[index], hints[index], dof).at(poses[index] @ template.origin)
                )
            )
        return found

    return [match for block in blocks(len(frames), stacks[0][0].area // 4 + 1) for match in some(block)]
