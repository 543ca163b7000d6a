"""Discontinuities: conditions in the rates, sources that run empty, and events.

The method is discontinuity locking (Park and Barton, 1996). Each comparison becomes an *event function* g, such as I -
50 for I > 50. Its sign is *locked* during a step, so that the right-hand side is smooth, and the step ends at the first
root of any g. A *trigger* is the condition of an event. An *instant* is a time at which the run pauses to update the
signs and apply events. docs/development.md explains the design.
"""
