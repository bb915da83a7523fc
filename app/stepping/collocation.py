"""Continuous collocation at the right Radau points, and the times at which its residual is sampled.

On a step, U(theta) = U(0) + sum_l Y_l int_0^theta P_l. The unknowns Y are increments, so tiny steps lose no
digits. Order 1 is the L1 method.
"""

from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.special import roots_jacobi

from app.problem.derivative import Derivative, least_symbol
from app.problem.memory import INSTANT, Memory
from app.problem.times import Array
from app.stepping.kernel import Kernel, shifted_legendre
from app.stepping.step_equations import Grouping, Sampling, StepEquations, StepTerm, TimeMatrix
from app.stepping.tempered_kernel import kernel_of

# The residual peaks left of the first collocation point, the further left the higher alpha and the order.
LEFT_SAMPLES = (0.78, 0.57, 0.39, 0.24, 0.12, 0.04, 0.004)
GAP_SAMPLES = (0.25, 0.5, 0.75)
# On a piece's first step, residual / barrier is a smooth function of theta^alpha: these are its values.
FIRST_STEP_SAMPLES = (0.93, 0.85, 0.76, 0.66, 0.55, 0.43, 0.3, 0.18, 0.08, 0.02, 1e-4, 1e-30)


def value_weights(theta: Array, order: int) -> Array:
    """The matrix, of shape (theta, order + 1), that takes (U(0), Y) to U at fractions theta of a step."""
    p = shifted_legendre(theta, order + 1)
    higher = (p[:, 2:] - p[:, :-2]) / (4 * np.arange(1, order) + 2)
    return np.column_stack([np.ones_like(theta), theta, higher])


class Collocation:
    """The matrices and samples of one order, for the terms of an equation.

    Those are the species' distinct derivatives, least alpha first, and the memory of each space operator.
    An operator with no memory comes last.
    """

    def __init__(
        self, derivatives: tuple[Derivative, ...], order: int, memories: tuple[Memory, ...] = (INSTANT,)
    ) -> None:
        self.derivatives, self.order, self.memories = derivatives, order, memories
        self.kernels = [Kernel(derivative, order) for derivative in derivatives]
        # By the index of the operator.
        self.memory_kernels = [kernel_of(memory, order) for memory in memories if not memory.is_instant]
        # After a jump, u moves like the time to these powers.
        self._exponents = [alpha for one in derivatives for alpha, _ in one.terms]
        self._exponents += [1 - power.order for one in memories for power in one.powers if power.order]
        self.alpha = min([derivatives[0].alpha, *(1 - one.power_law.alpha for one in memories)])
        inner = (roots_jacobi(order - 1, 1, 0)[0] + 1) / 2 if order > 1 else np.empty(0)
        self.points = points = np.append(inner, 1.0)
        gaps = points[:-1, None] + np.diff(points)[:, None] * np.array(GAP_SAMPLES)
        left = points[0] * np.array(LEFT_SAMPLES)
        # The barrier may fall steeply at the very end, when lambda is negative.
        self.regular = self.sampling(np.concatenate([points, left, gaps.ravel(), [0.995]]))
        deep = np.maximum(points[0] * self.first_step_fractions(np.array(FIRST_STEP_SAMPLES)), 1e-300)
        self.first = self.regular.joined(self.sampling(np.unique(deep)))
        self._value = self.regular.value[:order, 1:].copy()
        kernels, self._instant = self.kernels + self.memory_kernels, TimeMatrix(_of_value, self.regular)
        self._firsts = np.cumsum([0, *(len(kernel.derivative.terms) for kernel in kernels[:-1])]).tolist()
        self._leading = [TimeMatrix(partial(_of_power_law, first), self.regular) for first in self._firsts]

    def with_order(self, order: int) -> "Collocation":
        return collocation(self.derivatives, order, self.memories)

    def sampling(self, theta: Array) -> Sampling:
        derivatives = np.concatenate([kernel.within(theta) for kernel in self.kernels + self.memory_kernels])
        return Sampling(theta, derivatives, value_weights(theta, self.order))

    def first_step_fractions(self, powers: Array) -> Array:
        """The fractions theta for which theta^alpha is one of `powers`, for the order alpha of any term."""
        return np.unique([powers ** (1 / alpha) for alpha in self._exponents])

    def least_symbol(self, time: float) -> float:
        return least_symbol(self.derivatives, time)

    def shifts_at(self, time: float) -> Array:
        """As `StepEquations.shifts`, for the Laplace symbols at 1 / time."""
        return shifts_at(self.derivatives, self.memories, time)

    def on_step(self, width: float, grouping: Grouping) -> StepEquations:
        count = len(self.derivatives)
        derivatives = [self._power_law(index, one, width) for index, one in enumerate(self.derivatives)]
        memories = []
        for index, memory in enumerate(self.memories):
            if memory.is_instant:
                memories.append(StepTerm(self._instant, 1.0, is_instant=True))
            elif memory.is_tempered:
                memories.append(self._tempered(self.memory_kernels[index], width, memory.symbol_at(width)))
            else:
                memories.append(self._power_law(count + index, memory.power_law, width))
        return StepEquations(derivatives, memories, self._value, grouping)

    def _power_law(self, index: int, derivative: Derivative, width: float) -> StepTerm:
        first, scale = self._firsts[index], derivative.symbol_at(width)
        if not derivative.lower:
            return StepTerm(self._leading[index], scale)
        shares = np.array([weight * width**-alpha / scale for alpha, weight in derivative.terms])

        def at(sampling: Sampling) -> Array:
            terms = sampling.derivatives[first : first + len(shares)]
            return (shares @ terms.reshape(len(terms), -1)).reshape(-1, self.order)

        return StepTerm(TimeMatrix(at, self.regular), scale)

    def _tempered(self, kernel: Kernel, width: float, scale: float) -> StepTerm:
        regular = kernel.on_step(self.regular.theta, width) / scale

        def at(sampling: Sampling) -> Array:
            further = sampling.theta[len(regular) :]
            return np.vstack([regular, kernel.on_step(further, width) / scale]) if len(further) else regular

        return StepTerm(TimeMatrix(at, self.regular), scale)

    @cached_property
    def from_values(self) -> Array:
        """The matrix that takes the changes of U at the collocation points to Y."""
        return np.linalg.inv(self._value)

    @cached_property
    def fit(self) -> Array:
        """The matrix that takes values at the regular samples to (U(0), Y), by least squares."""
        return np.linalg.pinv(self.regular.value)

    @cached_property
    def inner_nodes(self) -> Array:
        """order + 1 Chebyshev nodes on (0, 1), which keep clear of both ends of a step."""
        return (1 - np.cos(np.pi * (np.arange(self.order + 1) + 0.5) / (self.order + 1))) / 2

    @cached_property
    def interpolation(self) -> Array:
        """The matrix that takes values at the inner nodes to (U(0), Y)."""
        return np.linalg.inv(value_weights(self.inner_nodes, self.order))

    @cached_property
    def jump_responses(self) -> list[float]:
        """For each derivative, the peak of theta^alpha |residual| on a short step after a unit jump in f."""
        peaks = []
        for derivative, matrices in zip(self.derivatives, self._leading, strict=False):
            increments = np.linalg.solve(matrices.at_points, np.ones(self.order))
            residual = 1 - matrices.at(self.first) @ increments
            peaks.append(float(np.max(np.abs(residual) * self.first.theta**derivative.alpha)))
        return peaks


def _of_value(sampling: Sampling) -> Array:
    return sampling.value[:, 1:]


def _of_power_law(index: int, sampling: Sampling) -> Array:
    return sampling.derivatives[index]


def shifts_at(derivatives: tuple[Derivative, ...], memories: tuple[Memory, ...], time: float) -> Array:
    """The symbol of each derivative over that of each memory at 1 / time, derivative by derivative."""
    return np.array(
        [one.symbol_at(time) / memory.symbol_at(time) for one in derivatives for memory in memories]
    )


collocation = lru_cache(maxsize=32)(Collocation)
