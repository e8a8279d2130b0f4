"""Makes records that contain their own number, so that a test can tell exactly which were lost or doubled."""
import array

from wire import Template, a_set, ipfix, sets_of, split_messages

NUMBERS = Template(256, "1/4")
PADDED = Template(256, "1/4 2/1 210/95")


def numbered(start, stop, template=NUMBERS, each=250, **header):
    """Returns messages with the records from `start` up to `stop`. The first message also has the template."""
    tail = b"\1" + bytes(95) if template is PADDED else b""
    return [ipfix(template.ipfix() * (at == start), a_set(256, b"".join(
        n.to_bytes(4, "big") + tail for n in range(at, min(at + each, stop)))), sequence=at, **header)
        for at in range(start, stop, each)]


def numbers_in(data):
    """Returns the numbers in a stream of NUMBERS records. It ignores an incomplete message at the end."""
    numbers = array.array("I")
    for message in split_messages(memoryview(data)):
        for set_id, body in sets_of(bytes(message[16:])):
            if set_id == 256:
                numbers.frombytes(body)
    numbers.byteswap()
    return numbers
