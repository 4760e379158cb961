"""From matches between pairs of frames to one pose for each: a robust fit over the loops that close."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..geometry.groups import Size, centre, corners, nearest, project
from .matching import Match

Edges = Mapping[tuple[int, int], Match]
"""The pose of (i, j) sends frame i's pixels to frame j's."""

_ROUNDS = 4


def solve_poses(
    count: int, edges: Edges, sure: set[tuple[int, int]], size: Size, dof: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's pose, and a label that is the same for the frames whose poses share coordinates.

    A match counts only if it lies on a loop of matches that closes to within `tolerance` pixels,
    or if it is `sure`: among real serial sections, only neighbours may match at all.
    """
    ranked = sorted(
        (pair for pair, match in edges.items() if match.holds), key=lambda pair: -edges[pair].evidence
    )
    while True:
        poses, labels = _spanning_forest(count, ranked, edges)
        if not ranked:
            return poses, labels
        first, second = np.array(ranked).T
        relative = np.array([edges[pair].pose for pair in ranked])
        strength = np.array([edges[pair].evidence for pair in ranked])
        # Things that move in the scene bias each match a little, and that adds up around a long loop.
        allowed = tolerance * np.sqrt(np.maximum((second - first) / 2, 1))
        for _ in range(_ROUNDS):
            misses = _misses(poses[first], poses[second], relative, size) / allowed
            weights = strength / strength.max() / (1 + misses**2) ** 2
            # Each miss, as a small transform of the common coordinates, is shared out over the frames.
            gaps = np.linalg.solve(poses[second], relative @ poses[first]) - np.eye(3)
            pulls = np.zeros((count, 3, 3))
            np.add.at(pulls, second, weights[:, None, None] * gaps)
            np.add.at(pulls, first, -weights[:, None, None] * gaps)
            change = np.linalg.solve(_laplacian(count, first, second, weights), pulls.reshape(count, 9))
            poses = nearest(poses + poses @ change.reshape(-1, 3, 3), dof, size)
        closing = _misses(poses[first], poses[second], relative, size) < allowed
        # An edge on no loop is the only path between its ends, so its effective resistance is 1.
        inverse = np.linalg.inv(_laplacian(count, first, second, closing.astype(float)))
        resistance = inverse[first, first] + inverse[second, second] - 2 * inverse[first, second]
        alone = (resistance > 1 - 0.5 / count) & ~np.array([pair in sure for pair in ranked])
        if not alone.any():
            return poses, labels
        bridges = alone & closing if (alone & closing).any() else alone
        ranked = [pair for pair, bridge in zip(ranked, bridges, strict=True) if not bridge]


def _spanning_forest(
    count: int, ranked: list[tuple[int, int]], edges: Edges
) -> tuple[np.ndarray, np.ndarray]:
    """Kruskal's: the strongest matches join the frames first."""
    poses, labels = np.tile(np.eye(3), (count, 1, 1)), np.arange(count)
    for first, second in ranked:
        if labels[first] != labels[second]:
            joining = labels == labels[second]
            poses[joining] = poses[joining] @ np.linalg.solve(
                poses[second], edges[first, second].pose @ poses[first]
            )
            labels[joining] = labels[first]
    return poses, labels


def _misses(first: np.ndarray, second: np.ndarray, relative: np.ndarray, size: Size) -> np.ndarray:
    """How far each match is from its frames' poses, around the middle of what the two frames share."""
    middles = (centre(size) + project(np.linalg.inv(relative), centre(size)[None])) / 2
    points = middles + (corners(size) - centre(size)) / 2
    gaps = project(second @ np.linalg.inv(first), points) - project(relative, points)
    return np.sqrt((gaps**2).sum(axis=2).mean(axis=1))


def _laplacian(count: int, first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a slight ridge, which holds each connected set of frames in place."""
    links = np.zeros((count, count))
    links[first, second] = links[second, first] = weights
    return np.diag(links.sum(axis=1) + 1e-8) - links
