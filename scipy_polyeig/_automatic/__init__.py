"""``M="auto"``: choosing and building a preconditioner from the entries of the problem.

It may use the public preconditioners and all layers below them.
"""
