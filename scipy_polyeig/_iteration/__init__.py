"""The main loop and its search directions. Start reading at `locg`.

It may use `_progress`, `_acceleration` and the layers below them.
"""
