import sysconfig

collect_ignore = [] if sysconfig.get_config_var("Py_GIL_DISABLED") else ["test_gil.py"]
