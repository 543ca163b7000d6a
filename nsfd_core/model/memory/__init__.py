"""Models that depend on their past: delays, and Caputo derivatives."""
