"""Conversions to and from other tools, each imported when it is used."""
