"""Cumulative incidence of competing risks in clusters (Cederkvist and colleagues, 2019; Laureano, 2021)."""
