#!/usr/bin/env python3
"""A small Kinetic KV client, and a tour of it. docs/protocol.md has the details.

Usage: kkv.py HOST:PORT [CA_FILE TOKEN_FILE], with any server's address. A secure
cluster needs the two files. This needs the msgpack package.
"""

import pathlib
import socket
import ssl
import sys

import msgpack


class Error(Exception):
    """A failed call. Branch on code: the message is for people."""

    def __init__(self, code, message):
        super().__init__(f"{code}: {message}")
        self.code = code


class Client:
    """One call at a time on one connection. After an OSError, make a new Client."""

    def __init__(self, address, ca_file=None, token=None, timeout=30):
        host, _, port = address.rpartition(":")
        host = host.strip("[]")
        self._socket = socket.create_connection((host, int(port)), timeout)
        self._replies = msgpack.Unpacker(raw=False)
        self._id = 0
        if ca_file is not None:
            tls = ssl.create_default_context(cafile=ca_file)
            self._socket = tls.wrap_socket(self._socket, server_hostname=host)
            self.call("auth", token=token)

    def close(self):
        self._socket.close()

    def call(self, method, **args):
        self._id += 1
        request = msgpack.packb([0, self._id, method, [args]], use_bin_type=True)
        try:
            self._socket.sendall(request)
            _, _, error, result = self._receive()
        except BaseException:
            # A write may have been applied, and its late reply must not pass for the next.
            self.close()
            raise
        if error is not None:
            raise Error(error["code"], error["message"])
        return result

    def _receive(self):
        while (reply := next(self._replies, None)) is None:
            data = self._socket.recv(1 << 16)
            if not data:
                raise ConnectionError("the server closed the connection")
            self._replies.feed(data)
        return reply

    def scan(self, **args):
        """Yields every item, page by page."""
        while True:
            page = self.call("scan", **args)
            yield from page["items"]
            if not page["more"]:
                return
            args["after"] = page["items"][-1]["key"]


def tour(kv):
    for city in ("Mumbai", "Dublin", "Washington"):
        kv.call("put", key=f"city/{city}", value=b"sunny")

    # Of two writes that build on one version, only the first is applied.
    version = kv.call("get", key="city/Dublin")["version"]
    for weather in ("rain", "snow"):
        try:
            kv.call("put", key="city/Dublin", value=weather, if_version=version)
        except Error as error:
            if error.code != "conflict":
                raise
            print("too late for", weather)

    for item in kv.scan(prefix="city/", limit=2):
        print(f"{item['key'].decode()}: {item['value'].decode()}")

    kv.call("delete", key="city/Washington")
    try:
        kv.call("get", key="city/Washington")
    except Error as error:
        print("after the delete:", error.code)


if __name__ == "__main__":
    if len(sys.argv) == 2:
        client = Client(sys.argv[1])
    elif len(sys.argv) == 4:
        client = Client(sys.argv[1], sys.argv[2], pathlib.Path(sys.argv[3]).read_text().strip())
    else:
        sys.exit(__doc__)
    tour(client)
    client.close()
