"""The paper's experiments, behind `binno reproduce`. Each is a module with a function `run`."""
