"""The keywords of a FITS header that place its pixels in the sky."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

KEYWORD = re.compile(
    r"(CRPIX|CRVAL|CDELT|CTYPE|CUNIT|CROTA)[12]|(CD|PC)[12]_[12]|PV[12]_\d+|[AB]P?_(ORDER|\d+_\d+)"
    r"|LONPOLE|LATPOLE|RADESYS|RADECSYS|EQUINOX"
)
# Systems that would be wrong on a moved grid: alternate ones, IRAF's, lookup tables and plate solutions.
_OTHERS = re.compile(
    r"((CRPIX|CRVAL|CDELT|CTYPE|CUNIT)[12]|(CD|PC)[12]_[12]|WCSNAME)[A-Z]|LTV[12]|LTM[12]_[12]"
    r"|(CPDIS|D2IMDIS|DP|D2IM)[12](\..*)?|AMD(RE)?[XY]\d+|CNPIX[12]|PPO\d|PLT(RA|DEC).*|PC00[12]00[12]"
)
_LINEAR = re.compile(r"CROTA[12]|(CD|PC)[12]_[12]")


@dataclass(frozen=True)
class Wcs:
    cards: dict[str, Any]

    @classmethod
    def of(cls, cards: dict[str, Any]) -> Wcs | None:
        return cls(cards) if all(isinstance(cards.get(f"CRPIX{n}"), int | float) for n in (1, 2)) else None

    @staticmethod
    def places_pixels(keyword: str) -> bool:
        return bool(KEYWORD.fullmatch(keyword) or _OTHERS.fullmatch(keyword))

    def onto(self, other: Wcs) -> None:
        """A header's pointing is often far out, so two of them say less than the alignment does."""

    def moved(self, back: np.ndarray) -> Wcs:
        cards, linear = dict(self.cards), back[:2, :2]
        x, y, _ = np.linalg.solve(back, [cards["CRPIX1"] - 1, cards["CRPIX2"] - 1, 1])  # FITS counts from 1
        cards |= {"CRPIX1": float(x + 1), "CRPIX2": float(y + 1)}
        if np.abs(linear - np.eye(2)).max() > 1e-12:
            name, matrix = self._matrix()
            cards = {key: value for key, value in cards.items() if not _LINEAR.fullmatch(key)}
            cards |= {f"{name}{i + 1}_{j + 1}": float(v) for (i, j), v in np.ndenumerate(matrix @ linear)}
            cards |= self._distortion("A", "B", linear) | self._distortion("AP", "BP", linear)
        return Wcs(cards)

    def _matrix(self) -> tuple[str, np.ndarray]:
        for name, default in (("PC", np.eye(2)), ("CD", np.zeros((2, 2)))):
            if any(key.startswith((f"{name}1_", f"{name}2_")) for key in self.cards):
                entries = [
                    self.cards.get(f"{name}{i + 1}_{j + 1}", v) for (i, j), v in np.ndenumerate(default)
                ]
                return name, np.array(entries, float).reshape(2, 2)
        angle = math.radians(self.cards.get("CROTA2", 0))
        aspect = (self.cards.get("CDELT2") or 1) / (self.cards.get("CDELT1") or 1)
        cos, sin = math.cos(angle), math.sin(angle)
        return "PC", np.array([[cos, -sin * aspect], [sin / aspect, cos]])

    def _distortion(self, across: str, down: str, linear: np.ndarray) -> dict[str, Any]:
        """SIP's polynomials f become L⁻¹ f(L v), which have the same order: a fit to them is exact."""
        if not (order := int(max(self.cards.get(f"{name}_ORDER", 0) for name in (across, down)))):
            return {}
        powers = np.array([(p, q) for p in range(order + 1) for q in range(order + 1 - p)])
        old = np.array([[self.cards.get(f"{name}_{p}_{q}", 0) for name in (across, down)] for p, q in powers])
        new = np.zeros(old.shape)
        for degree in range(order + 1):  # a linear map keeps the degrees apart
            terms = powers.sum(axis=1) == degree
            angles = np.linspace(0, np.pi, degree + 1, endpoint=False)
            points = np.column_stack([np.cos(angles), np.sin(angles)])
            before, after = (
                (each[:, None] ** powers[terms]).prod(axis=2) for each in (points @ linear.T, points)
            )
            new[terms] = np.linalg.solve(after, before @ old[terms] @ np.linalg.inv(linear).T)
        cards: dict[str, Any] = {f"{across}_ORDER": order, f"{down}_ORDER": order}
        for (p, q), (a, b) in zip(powers, new, strict=True):
            cards |= {f"{across}_{p}_{q}": float(a), f"{down}_{p}_{q}": float(b)}
        return cards
