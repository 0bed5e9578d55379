"""The loop of numpy_solver.py for any circuit, with one job in each lane of a vector.

A lane that finishes takes the next job. No value passes between lanes, so a job's result depends
on neither its lane nor its neighbours.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from eisdl.fitting.kernel import functions, stages
from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector
from eisdl.fitting.kernel.stages import ABREAST, BLOCK, POINT_PLANES
from eisdl.fitting.numpy_solver import CONSTANTS

# The function takes three tables, with these entries in this order.
SIZES = "jobs", "size", "width", "grid_stride", "max_steps", "stages", "stride"
COUNTS = *SIZES, "keep_curvature", "deviations"
REALS = "tolerance", "first_damping"
INPUTS = "rows", "starts", "omega", "log_omega", "z", "weight", "lower_of", "upper_of", "reach"
PENALTY = "slopes_of", "targets_of", "power_of", "floor_of"
OUTPUTS = "coordinates", "cost", "curvature", "settled"
# Vectors: one for each parameter; the upper triangle of a Gram matrix of [r J]; the spectrum.
COLUMNS = "trial", "x", "lower", "upper", "added", "step", "inverse"
MATRICES = "tried", "best", "factor"
# And for each of a penalty's deviations: its P slopes, its target and its value.
PENALTY_VECTORS = "slopes", "targets", "deviations"
VECTORS = *COLUMNS, *MATRICES, *PENALTY_VECTORS, "lanes", "points"
ARRAYS = *INPUTS, *PENALTY, *OUTPUTS, "plan", "memory", *VECTORS
# A stage in the plan is a function's address and then its operands.
STAGE_LENGTH = 32
# Vectors in `lanes`. Each lane's job and row follow them as integers.
_DAMPING, _STEPS, _PROMISE, _STATUS, _POWER, _FLOOR = range(6)
_JOB, _ROW, LANE_VECTORS = 6, 8, 10
_BROKEN, _STOPPED, _SETTLED, _RUNNING = range(4)

_SINGLE = {"RIDGE": 1e-6, "EXACT_COST": 1e-10}
# Within these weights, an impedance whose square leaves float32's range is too far off to matter.
_SINGLE_WEIGHTS = 1e-12, 1e12
# So far from the data, a square inside a formula may have underflowed unnoticed.
_SINGLE_COST = 1e12
_FLUSH_DENORMALS = 0x8040


def driver(vector: Vector, x86: bool) -> str:
    return str(_Driver(vector, x86).code)


class _Driver:
    def __init__(self, vector: Vector, x86: bool) -> None:
        self.vector, self.constants = vector, CONSTANTS | (_SINGLE if vector.single else {})
        self.code = code = Function(POINTER, POINTER, POINTER)
        self.tables = list(map(Array, code.arguments, (INTEGER, "double", POINTER)))
        self.size, self.stride = self.count("size"), self.count("stride")
        self.next, self.active = (code.variable(code.constant(INTEGER, 0)) for _ in range(2))
        with self.without_denormals(x86):
            with code.loop(0, vector.lanes) as lane:
                self.integers(_JOB)[lane] = self.integers(_ROW)[lane] = -1
            self.active[0] = 1
            with code.repeat_while(lambda: self.active[0] > 0):
                self.refill()
                with code.when(self.active[0] > 0):
                    self.linearise()
                    with code.when(self.count("deviations") > 0):
                        self.penalise()
                    self.accept()
                    self.judge(self.propose())

    def count(self, name: str) -> Value:
        return self.tables[0][COUNTS.index(name)]

    def real(self, name: str) -> Value:
        return self.narrow(self.tables[1][REALS.index(name)])

    def array(self, name: str, kind: str = "double") -> Array:
        return Array(self.tables[2][ARRAYS.index(name)], kind)

    def vectors(self, *names: str) -> list[Array]:
        return [self.array(name, str(self.vector)) for name in names]

    def integers(self, first: int) -> Array:
        return (self.vectors("lanes")[0] + first).of(INTEGER)

    def lane(self, name: str, index: Value | int, lane: Value) -> Array:
        return (self.vectors(name)[0] + index).of(self.vector.real) + lane

    def narrow(self, double: Value) -> Value:
        return double.cast("fptrunc", self.vector.real)

    @contextmanager
    def without_denormals(self, x86: bool) -> Iterator[None]:
        """They take a hundred cycles on some x86 CPUs. The thread gets its own mode back."""
        if not x86:
            yield
            return
        code = self.code
        save, load = (Value(code, POINTER, f"@llvm.x86.sse.{op}mxcsr") for op in ("st", "ld"))
        code.declarations |= {f"declare void {op.name}(ptr)" for op in (save, load)}
        mode = code.variable(code.constant("i32", 0))
        code.call(save, mode.pointer)
        code.call(load, code.variable(mode[0] | _FLUSH_DENORMALS).pointer)
        yield
        code.call(load, mode.pointer)

    def refill(self) -> None:
        code = self.code
        self.active[0] = 0
        with code.loop(0, self.vector.lanes) as lane:
            jobs, status = self.integers(_JOB), self.lane("lanes", _STATUS, lane)[0]
            with code.when(status < _RUNNING):
                with code.when(jobs[lane] >= 0):
                    self.hand_in(jobs[lane], lane, status)
                    jobs[lane] = -1
                with code.when(self.next[0] < self.count("jobs")):
                    jobs[lane] = self.next[0]
                    self.take(self.next[0], lane)
                    self.next[0] += 1
            self.active[0] += (jobs[lane] >= 0).cast("zext", INTEGER)

    def hand_in(self, job: Value, lane: Value, status: Value) -> None:
        code, size, lanes = self.code, self.size, self.vector.lanes
        x, best = self.lane("x", 0, lane), self.lane("best", 0, lane)
        cost = best[0].cast("fpext", "double")
        if self.vector.single:
            cost = (status.equals(_BROKEN) | (cost > _SINGLE_COST)).where(math.nan, cost)
        self.array("cost")[job] = cost
        self.array("settled", "i8")[job] = status.equals(_SETTLED).cast("zext", "i8")
        out, bounds = self.array("coordinates") + job * size, self.integers(_ROW)[lane] * size
        lower, upper = self.array("lower_of") + bounds, self.array("upper_of") + bounds
        with code.loop(0, size) as i:
            # A coordinate on its bound gets the bound itself, not float32's rounding of it.
            value = x[i * lanes]
            inside = (value >= self.narrow(upper[i])).where(upper[i], value.cast("fpext", "double"))
            out[i] = (value <= self.narrow(lower[i])).where(lower[i], inside)
        with code.when(self.count("keep_curvature") > 0):
            out = self.array("curvature") + job * size * size
            with code.loop(0, size) as i, code.loop(i, size) as j:
                entry = best[((i + 1) * self.stride + j + 1) * lanes].cast("fpext", "double")
                out[i * size + j] = out[j * size + i] = entry

    def take(self, job: Value, lane: Value) -> None:
        code, size, lanes = self.code, self.size, self.vector.lanes
        row, before = self.array("rows", INTEGER)[job], self.integers(_ROW)[lane]
        lower, upper, trial = (self.lane(name, 0, lane) for name in ("lower", "upper", "trial"))
        with code.when(~row.equals(before)):
            self.load_spectrum(row, lane, (before < 0) | (self.count("grid_stride") > 0))
            lows, highs = (self.array(name) + row * size for name in ("lower_of", "upper_of"))
            with code.loop(0, size) as i:
                lower[i * lanes], upper[i * lanes] = self.narrow(lows[i]), self.narrow(highs[i])
            with code.when(self.count("deviations") > 0):
                self.load_penalty(row, lane)
        start = self.array("starts") + job * size
        with code.loop(0, size) as i:
            low, high = lower[i * lanes], upper[i * lanes]
            trial[i * lanes] = self.narrow(start[i]).at_least(low).at_most(high)
        self.integers(_ROW)[lane] = row
        self.lane("lanes", _DAMPING, lane)[0] = self.real("first_damping")
        self.lane("lanes", _STEPS, lane)[0] = 0

    def load_spectrum(self, row: Value, lane: Value, new_grid: Value) -> None:
        code, width, lanes = self.code, self.count("width"), self.vector.lanes
        points, grid = self.lane("points", 0, lane), row * self.count("grid_stride")

        def put(f: Value, values: dict[int, Value]) -> None:
            point = points + (f + f / BLOCK * (BLOCK * (len(POINT_PLANES) - 1))) * lanes
            for plane, value in values.items():
                point[plane * BLOCK * lanes] = self.narrow(value)

        omega, log_omega = self.array("omega") + grid, self.array("log_omega") + grid
        # Padding repeats the last frequency, and keeps a weight of zero.
        with code.when(new_grid), code.loop(0, width + ABREAST - 1) as f:
            last = f.at_most(width - 1)
            put(f, {stages.OMEGA: omega[last], stages.LOG_OMEGA: log_omega[last]})
        z, weights = self.array("z") + row * width * 2, self.array("weight") + row * width
        with code.loop(0, width) as f:
            weight = weights[f]
            real, imag = -weight * z[2 * f], -weight * z[2 * f + 1]
            if self.vector.single:
                low, high = _SINGLE_WEIGHTS
                weight = ((weight > 0) & (weight < low) | (weight > high)).where(math.nan, weight)
            put(f, {stages.WEIGHT: weight, stages.TARGET_REAL: real, stages.TARGET_IMAG: imag})

    def load_penalty(self, row: Value, lane: Value) -> None:
        code, count, lanes = self.code, self.count("deviations"), self.vector.lanes
        self.lane("lanes", _POWER, lane)[0] = self.narrow(self.array("power_of")[row])
        self.lane("lanes", _FLOOR, lane)[0] = self.narrow(self.array("floor_of")[row])
        for name, length in ("slopes", count * self.size), ("targets", count):
            own, given = self.lane(name, 0, lane), self.array(f"{name}_of") + row * length
            with code.loop(0, length) as i:
                own[i * lanes] = self.narrow(given[i])

    def linearise(self) -> None:
        code, width = self.code, self.count("width")
        memory, points = self.vectors("memory", "points")
        plan, length = self.array("plan", INTEGER), self.count("stages") * STAGE_LENGTH
        with code.loop(0, width, BLOCK) as f:
            block, count = points + f * len(POINT_PLANES), (width - f).at_most(BLOCK)
            first = f.equals(0).cast("zext", INTEGER)
            with code.loop(0, length, STAGE_LENGTH) as at:
                function, operands = plan[at].cast("inttoptr", POINTER), plan + at + 1
                code.call(function, memory.pointer, operands.pointer, block.pointer, count, first)

    def penalise(self) -> None:
        """Add the penalty to the trial's Gram matrix, as `numpy_solver.linearise` does."""
        code, size, stride, count = self.code, self.size, self.stride, self.count("deviations")
        lanes, trial, tried = self.vectors("lanes", "trial", "tried")
        slopes, targets, deviations = self.vectors("slopes", "targets", "deviations")
        tried[0] += lanes[_FLOOR]
        cost, power = tried[0], lanes[_POWER]
        base, v = code.variable(cost.like(1)), code.variable(cost.like(0))
        with code.loop(0, count) as k:
            v[0] = 0 - targets[k]
            with code.loop(0, size) as i:
                v[0] += slopes[k * size + i] * trial[i]
            deviations[k] = kept = (k < size).where(v[0], v[0].at_least(0))
            base[0] += kept * kept
        weight = cost * power / base[0]
        with code.loop(0, count) as k:
            own, wall = slopes + k * size, (deviations[k] > 0).where(weight, 0)
            strength = (k < size).where(weight, wall)
            with code.loop(0, size) as i:
                pull, row = strength * own[i], tried + (i + 1) * stride + 1
                tried[i + 1] += pull * deviations[k]
                with code.loop(i, size) as j:
                    row[j] += pull * own[j]
        factor = functions.exp(power * functions.log(base[0]))
        with code.loop(0, size + 1) as i, code.loop(i, size + 1) as j:
            tried[i * stride + j] *= factor

    def accept(self) -> None:
        """Keep the trial where it is better, and adjust the damping."""
        code, constants = self.code, self.constants
        lanes, trial, x, tried, best, factor = self.vectors("lanes", "trial", "x", *MATRICES)
        first = lanes[_STEPS].equals(0)
        better, gain = first | (tried[0] < best[0]), (best[0] - tried[0]) / lanes[_PROMISE]
        change = (gain > 0.75).where(constants["EASE"], (gain > 0.25).where(gain.like(1), 2))
        change = first.where(1, better.where(change, constants["TIGHTEN"]))
        lanes[_DAMPING] = (lanes[_DAMPING] * change).at_least(constants["MIN_DAMPING"])
        with code.loop(0, self.size) as i:
            x[i] = better.where(trial[i], x[i])
        with code.loop(0, self.size + 1) as i:
            row = i * self.stride
            with code.loop(row + i, row + self.size + 1) as at:
                best[at] = factor[at] = better.where(tried[at], best[at])
                tried[at] = 0

    def propose(self) -> Value:
        """Solve by LDLᵀ for the next trial, and return the decrease that the full step promises."""
        code, constants, size, stride = self.code, self.constants, self.size, self.stride
        trial, x, lower, upper, added, step, inverse = self.vectors(*COLUMNS)
        lanes, best, factor = self.vectors("lanes", "best", "factor")
        gradient, curvature, matrix = best + 1, best + stride + 1, factor + stride + 1
        # Elimination turns the first row of `factor` from the gradient into L⁻¹ times it.
        rest, damping = factor + 1, lanes[_DAMPING] * best[0]
        with code.loop(0, size) as i:
            # One row is written at a time, so that it stays in the cache however large P is.
            g, row = gradient[i], matrix + i * stride
            with code.loop(0, i) as j:
                above = matrix + j * stride
                share = above[i] * inverse[j]
                rest[i] -= share * rest[j]
                with code.loop(i, size) as k:
                    row[k] -= share * above[k]
            held = (x[i] <= lower[i]) & (g >= 0) | (x[i] >= upper[i]) & (g <= 0)
            ridge = curvature[i * stride + i] * constants["RIDGE"]
            added[i] = extra = damping + abs(g) * constants["BRAKE"] + ridge
            # Only rounding can leave a pivot below what was added to it.
            inverse[i] = held.where(0, 1 / (row[i] + extra).at_least(extra))
        promise, reaches = code.variable(damping.like(0)), self.array("reach")
        with code.loop(0, size) as back:
            i = size - 1 - back
            total, row = code.variable(rest[i]), matrix + i * stride
            with code.loop(0, back) as done:
                total[0] += row[size - 1 - done] * step[size - 1 - done]
            step[i] = move = -total[0] * inverse[i]
            promise[0] += move * (added[i] * move - gradient[i])
            reach = self.narrow(reaches[i]).repeat(self.vector.lanes)
            moved = x[i] + move.at_most(reach).at_least(-reach)
            trial[i] = moved.at_most(upper[i]).at_least(lower[i])
        return promise[0]

    def judge(self, promise: Value) -> None:
        lanes, best = self.vectors("lanes", "best")
        cost, steps, count = best[0], lanes[_STEPS], self.vector.lanes
        limit = self.count("max_steps").cast("sitofp", self.vector.real).repeat(count)
        status = (steps >= limit).where(_STOPPED, cost.like(_RUNNING))
        status = promise.equals(promise).where(status, _BROKEN)
        slight = promise <= self.real("tolerance").repeat(count) * cost
        status = (slight | (cost < self.constants["EXACT_COST"])).where(_SETTLED, status)
        lanes[_STATUS] = (cost < math.inf).where(status, _BROKEN)
        lanes[_STEPS], lanes[_PROMISE] = steps + 1, promise
