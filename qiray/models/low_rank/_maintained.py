"""The sums behind a live model: Y = SᵀS·W for a fixed basis W, kept exact from the changed rows.

W holds the leading vectors and as many spare ones. From W and Y a Nyström step gives the present vectors, and
the exact residual of W bounds their loss. No residual shows a direction outside W, such as a new community,
so the energy that one could have is bounded too: by what it was, plus all that the changes can have added.
"""

from dataclasses import dataclass, replace

import numpy as np

from qiray.client._snapshot import Changes
from qiray.data._catalogue import Catalogue
from qiray.data._keys import concat_keys, take_keys
from qiray.data._values import Matrix
from qiray.kernels._lines import LINE_WIDTH, as_block, zero_block
from qiray.kernels._products import add_gram_product
from qiray.kernels._threads import single_threaded_blas
from qiray.models._alignment import over_columns
from qiray.models.low_rank._direct import Eigenpairs
from qiray.models.low_rank._iterative import iterate
from qiray.models.low_rank._loss import error_of, nystrom, rounding_floor
from qiray.models.low_rank._subject import Subject, per_mass
from qiray.models.low_rank._treatment import Treatment
from qiray.models.low_rank._verdict import Aim
from qiray.sketch._matrices import row_masses, stack_rows

_LEAST_SPARE, _MOST_SPARE = 12, 128
_WHOLE_BASIS = 128  # up to this many columns, W spans them all
_HEADROOM = 10  # a new basis is this many times more accurate than eps, so that it lasts
_QUICK_POWER, _CAREFUL_POWER = 2, 10
_UNLUCKY = 10  # eight random vectors show a tenth of a direction's energy less than once in a thousand times
_KEPT_ENTRIES = 1 << 22


@dataclass(frozen=True)
class _Delta:
    """Treated rows that came and went: SᵀS has gained cameᵀ·came − wentᵀ·went. `norm` bounds its effect."""

    came: Matrix
    went: Matrix
    norm: float

    @property
    def entries(self) -> int:
        return self.came.size + self.went.size


@dataclass(frozen=True)
class Sums:
    """Over `columns`, which only grow: one that has left the store is zero in every row.

    Energies are in the `unit` of the mass that the matrix had when W was made.
    """

    columns: Catalogue
    treatment: Treatment
    basis: np.ndarray  # W, and perhaps columns of zeros
    image: np.ndarray  # Y
    size: int  # of W
    unit: float
    rows: float
    sums: np.ndarray | None  # of the columns of S, if centring
    mass: float  # of S
    churn: float  # the sizes of all terms of Y, which set its rounding error
    outside: float  # the most energy that a direction orthogonal to W had before `deltas`
    deltas: tuple[_Delta, ...] = ()

    @classmethod
    def of(
        cls,
        subject: Subject,
        columns: Catalogue,
        rank: int,
        eps: float,
        rng: np.random.Generator,
        guess: np.ndarray | None,
        direct: bool,
        max_passes: float,
    ) -> "Sums":
        """By the Gram matrix if `direct`, else by Lanczos."""
        width = basis_width(rank)
        if direct:
            gram = subject.gram()
            values, vectors = (part[..., ::-1] for part in np.linalg.eigh(gram))
            width = len(values) if len(values) <= max(_WHOLE_BASIS, 2 * width) else width
            basis, outside = vectors[:, :width], max(values[width:].max(initial=0), 0)
            image = gram @ basis
        else:
            shape = subject.width, width
            ritz, outside, _ = iterate(
                subject.times, shape, Aim(rank, eps / _HEADROOM, 1), rng, guess, max_passes, exact_image=True
            )
            basis, image = (
                ritz.vectors(),
                ritz.combined(np.concatenate([np.diag(ritz.values), ritz.coupling])),
            )
        mass = subject.uncentred_share
        if subject.sums is not None:
            centre = _centre(subject.sums, subject.rows, subject.mass)
            image += np.outer(centre, centre @ basis)
        sizes = basis.shape[1], subject.mass, subject.rows, subject.sums, mass, mass, outside
        return cls(columns, subject.treatment, as_block(basis), as_block(image), *sizes)

    @single_threaded_blas()
    def after(self, changes: Changes, columns: Catalogue, rng: np.random.Generator) -> "Sums":
        """`columns` are those of `changes.after`. O(changed entries · size of W + columns · size of W)."""
        sums = self._including(columns)
        came, went = (
            sums.treatment(over_columns(rows.values, own, sums.columns))
            for rows, own in ((changes.after, columns), (changes.before, changes.columns))
        )
        image = sums._change_times(_Delta(came, went, 0), sums.basis)
        image += sums.image
        gained, lost = (float(row_masses(rows).sum()) / sums.unit for rows in (came, went))
        delta = _Delta(came, went, 0)
        if sums.size < len(sums.columns):
            delta = replace(delta, norm=sums._norm_outside(delta, _QUICK_POWER, rng, project=False))
        totals = sums.sums
        if totals is not None:
            totals = totals + np.ones(came.shape[0]) @ came - np.ones(went.shape[0]) @ went
        return replace(
            sums,
            image=image,
            rows=sums.rows + came.shape[0] - went.shape[0],
            sums=totals,
            mass=sums.mass + gained - lost,
            churn=sums.churn + gained + lost + sums.mass / 8,
            deltas=(*sums.deltas, delta) if delta.norm else sums.deltas,
        )._trimmed(rng)

    @single_threaded_blas()
    def tightened(self, rng: np.random.Generator) -> "Sums":
        """With the changes bounded together and outside W alone, which is dearer and far sharper."""
        if not self.deltas:
            return self
        width = len(self.columns)
        came = stack_rows([delta.came for delta in self.deltas], width)
        whole = _Delta(came, stack_rows([delta.went for delta in self.deltas], width), 0)
        norm = self._norm_outside(whole, _CAREFUL_POWER, rng, project=True)
        return replace(self, deltas=(replace(whole, norm=min(norm, sum(d.norm for d in self.deltas))),))

    @single_threaded_blas()
    def solve(self, rank: int, columns: Catalogue) -> "Solved":
        """The present vectors, over the store's `columns`. O(columns · size of W²)."""
        basis, image, mass = self.basis[:, : self.size], self.image[:, : self.size], self.mass
        if self.sums is not None:
            centre = _centre(self.sums, self.rows, self.unit)
            image, mass = image - np.outer(centre, centre @ basis), mass - float(centre @ centre)
        drift, inside = rounding_floor(1, self.churn), basis.T @ image
        if not mass > drift:
            return Solved(Eigenpairs(np.zeros((len(columns), 0)), np.zeros(0), 0), np.inf, 0, None)
        residual = basis @ inside
        residual -= image
        values, rotation = (part[..., ::-1] for part in np.linalg.eigh((inside + inside.T) / 2))
        strengths, axes = np.linalg.eigh(rotation.T @ (residual.T @ residual) @ rotation)
        coupling = (axes * np.sqrt(np.maximum(strengths, 0))).T
        outside = self.outside + sum(delta.norm for delta in self.deltas)
        step = nystrom(values, coupling, min(outside, max(mass - values.sum(), 0)), rank, 2 * drift)
        # As combinations of Y, the vectors are zero in the columns that have left.
        vectors = over_columns((image @ (rotation @ step.image_weights)).T, self.columns, columns).T
        pairs = Eigenpairs(vectors, step.values / mass, step.loss / mass)
        error = np.inf
        if len(step.values) >= rank:
            error = error_of(pairs.loss, pairs.energy(rank), 1, 2 * rounding_floor(rank, 1))
            error += rank * drift / step.values[rank - 1]
        return Solved(pairs, error, mass * self.unit, self._mean(columns))

    def _mean(self, columns: Catalogue) -> np.ndarray | None:
        if self.sums is None:
            return None
        mean = self.sums / self.rows + (0 if self.treatment.shift is None else self.treatment.shift)
        return over_columns(mean[None], self.columns, columns)[0]

    def _including(self, columns: Catalogue) -> "Sums":
        if columns is self.columns:
            return self
        positions = self.columns.positions(columns.keys)
        if np.array_equal(positions, np.arange(len(self.columns))):
            return replace(self, columns=columns)  # the same ones: sharing the object saves look-ups
        if (extra := int(np.count_nonzero(positions < 0))) == 0:
            return self

        def longer(array: np.ndarray) -> np.ndarray:
            grown = (
                zero_block(len(array) + extra, array.shape[1])
                if array.ndim == 2
                else np.zeros(len(array) + extra)
            )
            grown[: len(array)] = array
            return grown

        keys, shift = take_keys(columns.keys, np.flatnonzero(positions < 0)), self.treatment.shift
        return replace(
            self,
            columns=Catalogue(concat_keys([self.columns.keys, keys])),
            treatment=replace(self.treatment, shift=None if shift is None else longer(shift)),
            basis=longer(self.basis),
            image=longer(self.image),
            sums=None if self.sums is None else longer(self.sums),
        )

    def _trimmed(self, rng: np.random.Generator) -> "Sums":
        """Old changes are forgotten but for their bound, so that a long chain's memory stays bounded."""
        if sum(delta.entries + 1024 for delta in self.deltas) <= _KEPT_ENTRIES:
            return self
        return replace(self, outside=self.outside + self.tightened(rng).deltas[0].norm, deltas=())

    def _change_times(self, delta: _Delta, block: np.ndarray) -> np.ndarray:
        image = zero_block(*block.shape)
        add_gram_product(delta.came, block, image, per_mass(self.unit))
        add_gram_product(delta.went, block, image, -per_mass(self.unit))
        return image

    def _norm_outside(self, delta: _Delta, power: int, rng: np.random.Generator, project: bool) -> float:
        """A bound on the change's norm: E‖Δᵖ·g‖² = Σ λ²ᵖ, which is at least the largest term."""
        block = zero_block(len(self.columns), LINE_WIDTH)
        rng.random(out=block)
        block -= 0.5
        logarithm = np.log(12 * _UNLUCKY / LINE_WIDTH) / 2  # such entries have a variance of 1/12
        for step in range(power + 1):
            block = self._change_times(delta, block) if step else block
            if project:
                block -= self.basis @ (self.basis.T @ block)
            if (length := float(np.linalg.norm(block))) == 0:
                return 0.0
            block /= length
            logarithm += np.log(length)
        return float(np.exp(logarithm / power))


@dataclass(frozen=True)
class Solved:
    """The vectors of `pairs` are orthonormal but for the rounding of the sums."""

    pairs: Eigenpairs
    error: float
    mass: float
    mean: np.ndarray | None


def basis_width(rank: int) -> int:
    return -(-(rank + min(max(rank, _LEAST_SPARE), _MOST_SPARE)) // LINE_WIDTH) * LINE_WIDTH


def _centre(sums: np.ndarray, rows: float, unit: float) -> np.ndarray:
    """c with MᵀM = SᵀS − c·cᵀ."""
    return sums / (np.sqrt(max(rows, 1)) * np.sqrt(unit))
