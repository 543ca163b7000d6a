"""The audit of a scheme for a partial differential equation, when an assumption ties h to the cell width dx.

Such an assumption, for example h == dx^2/2, is called the *relation*. Consistency is then judged as h and dx tend to 0
together, and positivity on every grid.
"""
