"""Models with memory, whose rates depend on the past: delays, and Caputo fractional derivatives."""
