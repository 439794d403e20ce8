"""Studies: from a config to stored results, tables and figures.

    config/ -> inputs/ -> run/ -> results/ -> runner.py -> figures/ -> cli.py

Each imports only from those before it. The command line, the config keys, the result folder,
`xlsim.run_study` and `xlsim.load_results` are public; the modules of this package are not.
"""
