"""The hot loops of fitting, as SIMD code that LLVM generates for this CPU.

Each has a NumPy version with the same answers, which is the one to read first: `driver` is
numpy_solver.py, `inverse` is covariance.py, and `kramers_kronig` is linkk.py's search. A change of
method must be made in both. The Python here does not do the arithmetic: it writes the code that
will. A vector holds several numbers side by side, and each of its *lanes* serves one spectrum.

Read `ir` (how code is written) and `layout` (where everything lies in memory), and then follow one
fit. `plan` turns a circuit into a list of `stages`, which are made from each part's `jacobian` and
the `elementary` functions. `jit` compiles them, or finds them in the `disk_cache`. `run` hands the
arrays to the `driver`, which calls the stages at every step. If compiling fails, `fallback` leaves
the work to NumPy.
"""
