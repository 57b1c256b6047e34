"""The command line, on Typer (the `cli` extra). Only `grassgeo.__main__` imports this package.

`options` declares what each command takes, and `commands` hands that to the module that does the
work: `demo`, `info`, `fitting`, `applying` or `modes`. The other modules serve those.

Importing JAX is slow, and `--help` and `info` on snapshots do without it. So `commands`, `options`,
`arguments`, `output`, `cache` and `info` must not import it at module level, directly or not.
"""
