"""A certificate authority, with a server's and a client's files in a folder."""

import ssl

import trustme


class Authority:
    def __init__(self, folder):
        self.ca, self.folder = trustme.CA(), folder
        self.ca.cert_pem.write_to_path(folder / "ca.pem")
        for name in "server", "client":
            issued = self.ca.issue_cert("127.0.0.1")
            issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
            issued.private_key_pem.write_to_path(folder / f"{name}.key")

    def context(self, *, with_certificate=False):
        context = ssl.create_default_context(cadata=self.ca.cert_pem.bytes().decode())
        if with_certificate:
            context.load_cert_chain(self.folder / "client.pem", self.folder / "client.key")
        return context
