"""Wirings."""
