"""The loop of numpy_solver.py for any circuit, with one job in each lane of a vector.

A lane that finishes takes the next job. No value passes between lanes, so a job's result depends
on neither its lane nor its neighbours.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from eisdl.fitting import numpy_solver as method
from eisdl.fitting.kernel import elementary, layout
from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector
from eisdl.fitting.kernel.layout import BLOCK, Gram, LaneState, Plane

# A lane's status. Memory starts at zero, so every lane starts by taking a job.
_BROKEN, _OUT_OF_STEPS, _SETTLED, _RUNNING = range(4)

_FLOAT32_RIDGE, _FLOAT32_EXACT_COST = 1e-6, 1e-10
# Within these weights, an impedance whose square leaves float32's range is too far off to matter.
_FLOAT32_WEIGHTS = 1e-12, 1e12
# So far from the data, a square inside a formula may have underflowed unnoticed.
_FLOAT32_MAX_COST = 1e12
# The bits FTZ and DAZ of x86's MXCSR register.
_FLUSH_DENORMALS = 0x8040


def source(vector: Vector, x86: bool) -> str:
    return str(_Driver(vector, x86).code)


class _Driver:
    """Each method writes one piece of the function. The strings are names from layout.py."""

    def __init__(self, vector: Vector, x86: bool) -> None:
        self.vector = vector
        self.code = code = Function(POINTER, POINTER, POINTER)
        counts, reals, addresses = code.arguments
        self.counts, self.reals = Array(counts, INTEGER), Array(reals, "double")
        self.addresses = Array(addresses, POINTER)
        self.size, self.stride = self.load_count("size"), self.load_count("gram_stride")
        self.next_job = code.variable(code.constant(INTEGER, 0))
        self.busy_lanes = code.variable(code.constant(INTEGER, 1))
        with self.without_denormals(x86):
            with code.loop(0, vector.lanes) as lane:
                for field in LaneState.JOB, LaneState.ROW:
                    self.state_integers(field)[lane] = -1
            with code.repeat_while(lambda: self.busy_lanes[0] > 0):
                self.refill()
                with code.when(self.busy_lanes[0] > 0):
                    self.linearise()
                    with code.when(self.load_count("deviations") > 0):
                        self.penalise()
                    self.accept()
                    self.factorise()
                    self.update_status(self.propose())

    def load_count(self, name: str) -> Value:
        return self.counts[layout.Counts._fields.index(name)]

    def load_setting(self, name: str) -> Value:
        return self.narrow(self.reals[layout.Reals._fields.index(name)])

    def array(self, name: str, kind: str = "double") -> Array:
        return Array(self.addresses[layout.place_of_array(name)], kind)

    def region(self, name: str) -> Array:
        return Array(self.addresses[layout.place_of_region(name)], str(self.vector))

    def gram(self, name: str) -> Gram:
        return Gram(self.region(name), self.stride)

    def in_lane(self, name: str, lane: Value) -> Array:
        return self.region(name).lane(lane, self.vector)

    def state_integers(self, field: LaneState) -> Array:
        return (self.region("state") + field).of(INTEGER)

    def narrow(self, double: Value) -> Value:
        """From NumPy's float64 to the working precision."""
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
        """Each lane that has finished stores its result, and takes the next job if there is one."""
        code, next_job = self.code, self.next_job
        self.busy_lanes[0] = 0
        with code.loop(0, self.vector.lanes) as lane:
            jobs = self.state_integers(LaneState.JOB)
            status = self.in_lane("state", lane)[LaneState.STATUS]
            with code.when(status < _RUNNING):
                with code.when(jobs[lane] >= 0):
                    self.store_result(jobs[lane], lane, status)
                    jobs[lane] = -1
                with code.when(next_job[0] < self.load_count("jobs")):
                    jobs[lane] = next_job[0]
                    self.load_job(next_job[0], lane)
                    next_job[0] += 1
            self.busy_lanes[0] += (jobs[lane] >= 0).cast("zext", INTEGER)

    def store_result(self, job: Value, lane: Value, status: Value) -> None:
        code, size = self.code, self.size
        x, best = self.in_lane("x", lane), Gram(self.in_lane("best", lane), self.stride)
        cost = best.cost.cast("fpext", "double")
        if self.vector.single:
            cost = (status.equals(_BROKEN) | (cost > _FLOAT32_MAX_COST)).where(math.nan, cost)
        self.array("cost")[job] = cost
        self.array("settled", "i8")[job] = status.equals(_SETTLED).cast("zext", "i8")
        out, row = self.array("coordinates") + job * size, self.state_integers(LaneState.ROW)[lane]
        lower, upper = self.array("lower") + row * size, self.array("upper") + row * size
        with code.loop(0, size) as i:
            # A coordinate on its bound gets the bound itself, not float32's rounding of it.
            value = x[i]
            inside = (value >= self.narrow(upper[i])).where(upper[i], value.cast("fpext", "double"))
            out[i] = (value <= self.narrow(lower[i])).where(lower[i], inside)
        with code.when(self.load_count("keep_curvature") > 0):
            out = self.array("curvature") + job * size * size
            with code.loop(0, size) as i, code.loop(i, size) as j:
                entry = best.curvature_row(i)[j].cast("fpext", "double")
                out[i * size + j] = out[j * size + i] = entry

    def load_job(self, job: Value, lane: Value) -> None:
        code, size = self.code, self.size
        row, last_row = self.array("rows", INTEGER)[job], self.state_integers(LaneState.ROW)[lane]
        lower, upper, trial = (self.in_lane(name, lane) for name in ("lower", "upper", "trial"))
        with code.when(~row.equals(last_row)):
            with code.when((last_row < 0) | (self.load_count("grid_stride") > 0)):
                self.load_grid(row, lane)
            self.load_spectrum(row, lane)
            self.load_row("lower", row, lane, size)
            self.load_row("upper", row, lane, size)
            deviations = self.load_count("deviations")
            with code.when(deviations > 0):
                state = self.in_lane("state", lane)
                state[LaneState.PENALTY_POWER] = self.narrow(self.array("power")[row])
                state[LaneState.PENALTY_FLOOR] = self.narrow(self.array("floor")[row])
                self.load_row("slopes", row, lane, deviations * size)
                self.load_row("targets", row, lane, deviations)
        start = self.array("starts") + job * size
        with code.loop(0, size) as i:
            trial[i] = self.narrow(start[i]).at_least(lower[i]).at_most(upper[i])
        self.state_integers(LaneState.ROW)[lane] = row
        state = self.in_lane("state", lane)
        state[LaneState.DAMPING], state[LaneState.STEPS] = self.load_setting("first_damping"), 0

    def load_row(self, name: str, row: Value, lane: Value, length: Value) -> None:
        """From the array of this name to the region of this name."""
        region, given = self.in_lane(name, lane), self.array(name) + row * length
        with self.code.loop(0, length) as i:
            region[i] = self.narrow(given[i])

    def load_grid(self, row: Value, lane: Value) -> None:
        width, points = self.load_count("width"), self.in_lane("points", lane)
        grid = row * self.load_count("grid_stride")
        omega, log_omega = self.array("omega") + grid, self.array("log_omega") + grid
        # Padding repeats the last frequency, and keeps a weight of zero.
        with self.code.loop(0, width + layout.INTERLEAVE - 1) as f:
            given = f.at_most(width - 1)
            self.put(points, f, {Plane.OMEGA: omega[given], Plane.LOG_OMEGA: log_omega[given]})

    def load_spectrum(self, row: Value, lane: Value) -> None:
        width, points = self.load_count("width"), self.in_lane("points", lane)
        z_real, z_imag = (self.array("z") + row * width * 2).complex_parts()
        weights = self.array("weight") + row * width
        with self.code.loop(0, width) as f:
            weight = weights[f]
            real, imag = -weight * z_real[f], -weight * z_imag[f]
            if self.vector.single:
                low, high = _FLOAT32_WEIGHTS
                out_of_range = ((weight > 0) & (weight < low)) | (weight > high)
                weight = out_of_range.where(math.nan, weight)
            values = {Plane.WEIGHT: weight, Plane.TARGET_REAL: real, Plane.TARGET_IMAG: imag}
            self.put(points, f, values)

    def put(self, points: Array, f: Value, values: dict[Plane, Value]) -> None:
        point = points + layout.point_offset(f)
        for plane, value in values.items():
            point[layout.plane_offset(plane)] = self.narrow(value)

    def linearise(self) -> None:
        """Call every stage on every block, which sums the trial's Gram matrix in "tried"."""
        code, width = self.code, self.load_count("width")
        workspace, points = self.region(layout.REGIONS[0]).pointer, self.region("points")
        stages, end = self.array("stages", INTEGER), self.load_count("stages") * layout.STAGE_LENGTH
        with code.loop(0, width, BLOCK) as f:
            block, count = points + layout.point_offset(f), (width - f).at_most(BLOCK)
            is_first_block = f.equals(0).cast("zext", INTEGER)
            with code.loop(0, end, layout.STAGE_LENGTH) as at:
                stage = stages[at + layout.STAGE_FUNCTION].cast("inttoptr", POINTER)
                operands = stages + at + layout.STAGE_OPERANDS
                code.call(stage, workspace, operands.pointer, block.pointer, count, is_first_block)

    def penalise(self) -> None:
        """Add the `Penalty` to the trial's Gram matrix, as `numpy_solver.linearise` does."""
        code, size, count = self.code, self.size, self.load_count("deviations")
        state, trial, tried = self.region("state"), self.region("trial"), self.gram("tried")
        slopes, targets, deviations = map(self.region, ("slopes", "targets", "deviations"))
        tried.entries[Gram.RESIDUAL] += state[LaneState.PENALTY_FLOOR]
        cost, power = tried.cost, state[LaneState.PENALTY_POWER]
        # base = 1 + Σ v². From k = size on, v is a wall, which counts only where it is positive.
        base, v = code.variable(cost.like(1)), code.variable(cost.like(0))
        with code.loop(0, count) as k:
            v[0] = 0 - targets[k]
            with code.loop(0, size) as i:
                v[0] += slopes[k * size + i] * trial[i]
            deviations[k] = counted = (k < size).where(v[0], v[0].at_least(0))
            base[0] += counted * counted
        scale = cost * power / base[0]
        with code.loop(0, count) as k:
            slope = slopes + k * size
            weight = (k < size).where(scale, (deviations[k] > 0).where(scale, 0))
            with code.loop(0, size) as i:
                weighted, row = weight * slope[i], tried.curvature_row(i)
                tried.gradient[i] += weighted * deviations[k]
                with code.loop(i, size) as j:
                    row[j] += weighted * slope[j]
        factor = elementary.exp(power * elementary.log(base[0]))
        with code.loop(0, size + 1) as i, code.loop(i, size + 1) as j:
            tried.row(i)[j] *= factor

    def accept(self) -> None:
        """Keep the trial where it is better, adjust the damping, and clear "tried"."""
        code = self.code
        state, trial, x = map(self.region, ("state", "trial", "x"))
        tried, best, factor = map(self.gram, ("tried", "best", "factor"))
        is_start = state[LaneState.STEPS].equals(0)
        better = is_start | (tried.cost < best.cost)
        gain = (best.cost - tried.cost) / state[LaneState.PREDICTED_DECREASE]
        change = (gain > method.POOR_GAIN).where(gain.like(1), method.AFTER_POOR_STEP)
        change = (gain > method.GOOD_GAIN).where(method.AFTER_GOOD_STEP, change)
        change = is_start.where(1, better.where(change, method.AFTER_FAILED_STEP))
        state[LaneState.DAMPING] = (state[LaneState.DAMPING] * change).at_least(method.MIN_DAMPING)
        with code.loop(0, self.size) as i:
            x[i] = better.where(trial[i], x[i])
        with code.loop(0, self.size + 1) as i:
            tried_row, best_row, factor_row = tried.row(i), best.row(i), factor.row(i)
            with code.loop(i, self.size + 1) as j:
                best_row[j] = factor_row[j] = better.where(tried_row[j], best_row[j])
                tried_row[j] = 0

    def factorise(self) -> None:
        """LDLᵀ of the damped curvature, in "factor", whose gradient becomes L⁻¹ times it."""
        code, size = self.code, self.size
        x, lower, upper = map(self.region, ("x", "lower", "upper"))
        diagonal, inverse_pivots = self.region("damping_diagonal"), self.region("inverse_pivots")
        best, factor = self.gram("best"), self.gram("factor")
        damping = self.region("state")[LaneState.DAMPING] * best.cost
        ridge_share = _FLOAT32_RIDGE if self.vector.single else method.RIDGE
        with code.loop(0, size) as i:
            # One row is written at a time, so that it stays in the cache however large P is.
            gradient, row = best.gradient[i], factor.curvature_row(i)
            with code.loop(0, i) as j:
                above = factor.curvature_row(j)
                multiplier = above[i] * inverse_pivots[j]
                factor.gradient[i] -= multiplier * factor.gradient[j]
                with code.loop(i, size) as k:
                    row[k] -= multiplier * above[k]
            held = ((x[i] <= lower[i]) & (gradient >= 0)) | ((x[i] >= upper[i]) & (gradient <= 0))
            ridge = best.curvature_row(i)[i] * ridge_share
            diagonal[i] = added = damping + abs(gradient) * method.GRADIENT_DAMPING + ridge
            # Only rounding can leave a pivot below what was added to it.
            inverse_pivots[i] = held.where(0, 1 / (row[i] + added).at_least(added))

    def propose(self) -> Value:
        """Substitute back for the next trial. Returns the full step's predicted decrease."""
        code, size = self.code, self.size
        trial, x, lower, upper, step = map(self.region, ("trial", "x", "lower", "upper", "step"))
        diagonal, inverse_pivots = self.region("damping_diagonal"), self.region("inverse_pivots")
        best, factor, limits = self.gram("best"), self.gram("factor"), self.array("step_limits")
        predicted = code.variable(code.constant(self.vector, 0))
        with code.loop(0, size) as solved:
            i = size - 1 - solved
            total, row = code.variable(factor.gradient[i]), factor.curvature_row(i)
            with code.loop(0, solved) as from_end:
                j = size - 1 - from_end
                total[0] += row[j] * step[j]
            step[i] = move = -total[0] * inverse_pivots[i]
            predicted[0] += move * (diagonal[i] * move - best.gradient[i])
            limit = self.narrow(limits[i]).repeat(self.vector.lanes)
            moved = x[i] + move.at_most(limit).at_least(-limit)
            trial[i] = moved.at_most(upper[i]).at_least(lower[i])
        return predicted[0]

    def update_status(self, predicted: Value) -> None:
        """Each status here overrules those before it."""
        state, cost, lanes = self.region("state"), self.gram("best").cost, self.vector.lanes
        steps = state[LaneState.STEPS]
        max_steps = self.load_count("max_steps").cast("sitofp", self.vector.real).repeat(lanes)
        status = (steps >= max_steps).where(_OUT_OF_STEPS, cost.like(_RUNNING))
        is_number = predicted.equals(predicted)
        status = is_number.where(status, _BROKEN)
        is_slight = predicted <= self.load_setting("tolerance").repeat(lanes) * cost
        is_exact = cost < (_FLOAT32_EXACT_COST if self.vector.single else method.EXACT_COST)
        status = (is_slight | is_exact).where(_SETTLED, status)
        state[LaneState.STATUS] = (cost < math.inf).where(status, _BROKEN)
        state[LaneState.STEPS], state[LaneState.PREDICTED_DECREASE] = steps + 1, predicted
