"""Readers of other people's formats: text, tables, Gmsh and XDMF."""
