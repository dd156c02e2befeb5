"""Weighted least squares on rows that arrive in batches, in memory that does not grow with them."""

import torch
from torch import Tensor

# With r inputs for each row, the ridge is r² / (1 + 3r) of an input's variance. That follows the
# best values for small CNNs, where r is 0.05, and for a text encoder, where it is 0.3 to 5.
_KNEE = 3
_NOISY_TARGETS = (
    20  # times that ridge, where the targets hold errors that the inputs cannot explain
)
_LEAST_RIDGE = 1e-4  # as a share of an input's variance: float32 needs that much
_OWN_VARIANCE = 0.5  # of each input's ridge; the rest is the same for all inputs
WIDEST = 8192  # inputs. A layer with more keeps rows in place of their covariance.
_MOST_ROWS = 2048
_RETRIES = 8  # of a factorisation, each with ten times the ridge


class Moments:
    """Of inputs (groups, rows, inputs) and, if given, targets (groups, rows, outputs).

    Args:
        has_offset: Whether the fit has an intercept. If so, the moments are central.
    """

    def __init__(self, has_offset: bool) -> None:
        self._has_offset = has_offset
        self._mass = self._squared_mass = 0.0
        self._rows: list[tuple[Tensor, Tensor, Tensor]] = []
        self.is_wide = False
        self.input_mean = self.target_mean = self.scatter = self._cross = torch.zeros(())

    def add(self, inputs: Tensor, weights: Tensor, targets: Tensor | None = None) -> None:
        self.is_wide = inputs.shape[-1] > WIDEST
        targets = inputs[..., :0] if targets is None else targets
        if self.is_wide:
            if (room := _MOST_ROWS - sum(len(each[1]) for each in self._rows)) <= 0:
                return
            inputs, weights, targets = inputs[:, :room], weights[:room], targets[:, :room]
            self._rows.append((inputs.clone(), weights, targets.clone()))
        mass, roots = float(weights.sum()), weights.sqrt()[:, None]
        share = mass / (self._mass + mass)
        self._squared_mass += float(weights.square().sum())
        if self._has_offset:  # the pairwise update of Chan et al., as one more row
            means = [(weights @ each / mass)[:, None] for each in (inputs, targets)]
            shifts = means[0] - self.input_mean, means[1] - self.target_mean
            self.input_mean = self.input_mean + share * shifts[0]
            self.target_mean = self.target_mean + share * shifts[1]
            reach = (self._mass * share) ** 0.5
            inputs = torch.cat([(inputs - means[0]) * roots, reach * shifts[0]], 1)
            targets = torch.cat([(targets - means[1]) * roots, reach * shifts[1]], 1)
        else:
            inputs, targets = inputs * roots, targets * roots
        if self.is_wide:
            self.scatter = self.scatter + inputs.square().sum(1)
        elif self._mass:
            self.scatter.baddbmm_(inputs.mT, inputs)
            self._cross.baddbmm_(inputs.mT, targets)
        else:
            self.scatter, self._cross = inputs.mT @ inputs, inputs.mT @ targets
        self._mass += mass

    @property
    def squares(self) -> Tensor:
        """The scatter's diagonal."""
        return self.scatter if self.is_wide else self.scatter.diagonal(dim1=1, dim2=2)

    def ridge(self, factor: float = 1) -> Tensor:
        squares, samples = self.squares, self._mass**2 / self._squared_mass
        ratio = squares.shape[1] / samples
        strength = max(factor * ratio**2 / (1 + _KNEE * ratio), _LEAST_RIDGE)
        blend = torch.lerp(squares.mean(1, keepdim=True), squares, _OWN_VARIANCE)
        return strength * torch.where(blend > 0, blend, 1)

    def fit(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Ridge regression towards `prior` (groups, outputs, inputs), and its intercept."""
        ridge = self.ridge(_NOISY_TARGETS)
        if self.is_wide:
            inputs, targets = self._centred_rows()
            change = _solve_dual(inputs, ridge, targets - inputs @ prior.mT)
        else:
            change = _solve(self.scatter, ridge, self._cross - self.scatter @ prior.mT)
        fitted = prior + change.mT
        return fitted, self._offset(self.target_mean, self.input_mean, fitted)

    def without(self, matrices: Tensor, kept: Tensor) -> tuple[Tensor, Tensor]:
        """The weights on the `kept` inputs that come closest to `matrices` on all of them, and
        the intercept."""
        ridge, lost = self.ridge()[:, kept], matrices[..., ~kept].mT
        if self.is_wide:
            inputs = self._centred_rows()[0]
            change = _solve_dual(inputs[..., kept], ridge, inputs[..., ~kept] @ lost)
        else:
            rows = self.scatter[:, kept]
            change = _solve(rows[..., kept], ridge, rows[..., ~kept] @ lost)
        fitted = matrices[..., kept] + change.mT
        if not self._has_offset:
            return fitted, fitted.new_zeros(fitted.shape[:2]).flatten()
        mean = self.input_mean
        return fitted, self._offset(mean @ matrices.mT, mean[..., kept], fitted)

    def _offset(self, target_mean: Tensor, input_mean: Tensor, fitted: Tensor) -> Tensor:
        if not self._has_offset:
            return fitted.new_zeros(fitted.shape[:2]).flatten()
        return (target_mean - input_mean @ fitted.mT).flatten()

    def _centred_rows(self) -> tuple[Tensor, Tensor]:
        inputs, weights, targets = zip(*self._rows, strict=True)
        roots = torch.cat(weights).sqrt()[:, None]
        return (
            (torch.cat(inputs, 1) - self.input_mean) * roots,
            (torch.cat(targets, 1) - self.target_mean) * roots,
        )


def cholesky(scatter: Tensor, ridge: Tensor) -> Tensor:
    for _ in range(_RETRIES):
        regular = scatter.clone()
        regular.diagonal(dim1=1, dim2=2).add_(ridge)
        factor, failed = torch.linalg.cholesky_ex(regular)
        if not failed.any():
            return factor
        ridge = 10 * ridge
    raise ValueError("the inputs of a layer are not finite on these batches")


def _solve(scatter: Tensor, ridge: Tensor, right: Tensor) -> Tensor:
    factor = cholesky(scatter, ridge)
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def _solve_dual(inputs: Tensor, ridge: Tensor, targets: Tensor) -> Tensor:
    """The same regression, through a system with one equation for each row."""
    scaled = inputs / ridge[:, None]
    return scaled.mT @ _solve(scaled @ inputs.mT, inputs.new_ones(()), targets)
