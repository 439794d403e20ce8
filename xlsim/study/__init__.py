"""Studies: from a config to stored results, tables and figures.

    inputs/, config -> sweep -> plan -> runner -> simulate -> store -> results -> plots, export

Only `build` and `simulate` load the back end, and only when they are asked for a layer. The
command line, the config keys, the result folder and `xlsim.load_results` are public; the modules
of this package are not.
"""
