"""Hüsler–Reiss laws (Engelke and Hitz, 2020, JRSS B 82, 871) and Gaussian copulas on a graph."""
