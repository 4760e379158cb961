"""Run a command and print what it cost: python stopwatch.py LIMIT COMMAND...

This is a small process of its own because a child's peak memory starts from its parent's.
"""

import json
import resource
import subprocess
import sys
import threading
import time

if __name__ == "__main__":
    start = time.perf_counter()
    child = subprocess.Popen(sys.argv[2:], stdout=sys.stderr)
    # A timeout on wait() would poll, and add up to 50 ms to the time.
    alarm = threading.Timer(float(sys.argv[1]), child.kill)
    alarm.daemon = True
    alarm.start()
    status = child.wait()
    seconds = time.perf_counter() - start
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps([seconds, usage.ru_utime + usage.ru_stime, peak / 1e6]))
    sys.exit(status)
