"""The steppers that the driver can call, and the linear algebra that they need."""
