"""Damaged copies of good messages."""

import msgpack

_TAGS = bytes([0, 1, 0x7F, 0x80, 0x81, 0x90, 0x91, 0x92, 0x93, 0x94, 0xA0, 0xA1, *range(0xBF, 0xE1), 0xED, 0xF4, 0xFF])
_FIELDS = [None, True, False, 0, 1, -1, 2**31, 2**32 - 1, 2**32, 2**64 - 1, 1.0, [], [1], {}, {"a": 1}]
_FIELDS += ["", "lazy", "a" * 16, "a" * 17, "a\n", "A", "é€💧", "x" * 506, "x" * 507]
_FIELDS += [b"", b"\x99", bytes(255), bytes(256), msgpack.ExtType(1, b"a"), msgpack.Timestamp(1)]


def cut_offs(payload):
    return [payload[:length] for length in range(len(payload))]


def mutated(payload, random):
    """With a few bytes changed, added or removed."""
    data = bytearray(payload)
    for _ in range(random.choice([1, 1, 1, 2, 3, 8])):
        at = random.randrange(len(data) + 1)
        byte = random.choice(_TAGS) if random.random() < 0.5 else random.randrange(256)
        match random.randrange(6):
            case 0 if at < len(data):
                data[at] ^= 1 << random.randrange(8)
            case 1:
                data.insert(at, byte)
            case 2:
                del data[at : at + 1]
            case 3:
                data[at:at] = bytes([byte]) + bytes(random.choice([1, 3, 7]))
            case _:
                data[at : at + 1] = [byte]
    return bytes(data)


def fuzzed(payloads, random, count):
    """Every cut-off of each payload, and `count` payloads that have other bytes or other fields."""
    for payload in payloads:
        yield from cut_offs(payload)
    for _ in range(count):
        payload = random.choice(payloads)
        if random.random() < 0.25:
            fields = msgpack.unpackb(payload)
            at = random.randrange(len(fields) + 1)
            fields[at : at + random.randrange(2)] = [random.choice(_FIELDS)]
            payload = msgpack.packb(fields)
            if random.random() < 0.7:
                yield payload
                continue
        yield mutated(payload, random)
