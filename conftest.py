import nsfd_core  # noqa: F401  before hypothesis, which under Wine needs nsfd_core.wine
