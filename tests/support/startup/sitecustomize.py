"""Refuses every connection and look-up that is not loopback.

conftest.py loads this, and puts its folder on PYTHONPATH so that child processes load it too.
"""

import ipaddress
import socket
import sys


class LeftLoopbackError(BaseException):
    """Not an Exception, so that no retry loop can swallow it."""


def is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost"):
        return True
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def refuse_others(event, args):
    if event in ("socket.connect", "socket.sendto"):
        if args[0].family not in (socket.AF_INET, socket.AF_INET6):
            return
        host = args[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = args[0]
    else:
        return
    if not is_loopback(host):
        raise LeftLoopbackError(f"Tests reach loopback only, not {host}")


sys.addaudithook(refuse_others)
