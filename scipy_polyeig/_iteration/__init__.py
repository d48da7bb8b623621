"""The main loop, its search directions, and the tests that end it. Start reading at `locg`.

It may use `_acceleration` and the layers below that.
"""
