"""Reading logs: any supported source in, a checked log in time order out.

The stages, in order: ``formats``, ``sources``, ``columns``, ``checks``, ``logging_policy`` and
``store``. ``inspection`` and ``budgets`` build on them, and the modules here serve them all.
"""
