"""Time integration: one driver that serves `solve`, `sweep` and `fit`.

Start reading at solve.py, which calls integrator.py, which calls driver.py through workspace.py. The step itself is in
adaptive.py or methods/fixed.py. These terms are used throughout:

- A *kernel* is a function in the subset of Python that `nsfd_core/compiler` translates to machine code.
- A *program* is a compiled list of a model's expressions, called as `program(out, values, x, t, h)`.
- A *member* is one set of parameters and initial values. A *SIMD batch* runs several members at once, one in each
  *lane*.
- An *attempt* is one try at a step, whether it is accepted or rejected.
- A *stop* is a time at which a step must end: an event, a breakpoint of the right-hand side, or the end of the span.
- A *switch* is a condition on t alone. Its value is constant between two stops.
- A *counter* is an extra state that adds up a flow between two output times.
- A *signed* state is one that the model allows to be negative.
"""
