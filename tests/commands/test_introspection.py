from hotset.commands.catalog import COMMANDS


def usage(arguments):
    """Turn COMMAND DOCS's tree back into text."""

    def one(argument):
        parts = [usage([each]) for each in argument.get(b"arguments", [])]
        word = argument.get(b"token", argument[b"name"]).decode()
        text = (" | " if argument[b"type"] == b"oneof" else " ").join(parts) or word
        flags = argument.get(b"flags", [])
        text += f" [{text} ...]" if "multiple" in flags else ""
        return f"[{text}]" if "optional" in flags else text

    return " ".join(map(one, arguments))


def test_docs_give_each_commands_summary_and_usage(redis):
    redis("HELLO", 3)
    for top in COMMANDS.values():
        for command in top, *top.subcommands.values():
            (docs,) = redis("COMMAND", "DOCS", command.label).values()
            assert docs[b"summary"].endswith(b".")
            assert usage(docs.get(b"arguments", [])) == command.usage


def test_command_lists_as_many_as_it_counts(redis):
    assert len(redis("COMMAND")) == redis("COMMAND", "COUNT") == len(COMMANDS)


def test_each_container_has_help(redis):
    for name in "CLIENT", "CONFIG", "COMMAND", "MEMORY":
        assert "HELP" in redis(name, "HELP")
