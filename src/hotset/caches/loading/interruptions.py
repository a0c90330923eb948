"""Tells an exception that a signal handler raised from one that the code under way did."""


def is_from_signal_handler(error: BaseException) -> bool:
    """Such a one, as from a `SIGALRM` timeout, must reach the program whatever it lands on."""
    import signal  # slow to import
    import traceback

    handlers = (signal.getsignal(number) for number in signal.valid_signals())
    codes = {getattr(getattr(each, "func", each), "__code__", None) for each in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))
