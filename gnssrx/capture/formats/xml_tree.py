"""XML to a small tree that knows its line numbers. It is bounded, and entities are refused."""

from dataclasses import dataclass, field
from xml.parsers import expat

from gnssrx.capture.formats.metadata_files import MAX_NESTING
from gnssrx.errors import CaptureError
from gnssrx.runtime.text import decode_text

MAX_XML_BYTES = 4 << 20
MAX_ELEMENTS = 50_000


@dataclass(slots=True, eq=False)
class Element:
    """Tags and attribute names are in small letters, without their namespace."""

    tag: str
    attributes: dict[str, str]
    line: int
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def all(self, tag: str) -> list["Element"]:
        return [child for child in self.children if child.tag == tag]

    def first(self, tag: str) -> "Element | None":
        return next((child for child in self.children if child.tag == tag), None)

    def walk(self) -> list["Element"]:
        """This element and all below it, in the order of the document."""
        return [self, *(below for child in self.children for below in child.walk())]


def parse_xml(name: str, content: bytes) -> Element:
    """The root element of a document."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    document = Element("", {}, 0)
    open_elements: list[tuple[Element, list[str]]] = [(document, [])]
    count = 0
    # Given text, expat ignores the declared encoding, which an editor may have left wrong.
    text = decode_text(content).rstrip("\0")
    blank_lines = text[: len(text) - len(text.lstrip())].count("\n")

    def refuse(cause: str) -> CaptureError:
        return CaptureError(f"{name}, line {parser.CurrentLineNumber + blank_lines}: {cause}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if len(open_elements) > MAX_NESTING:
            raise refuse(f"elements are nested more than {MAX_NESTING} deep. Flatten them.")
        if count > MAX_ELEMENTS:
            raise refuse(f"there are more than {MAX_ELEMENTS} elements. Keep those of one recording.")
        named = {_local(key): value for key, value in attributes.items()}
        element = Element(_local(tag), named, parser.CurrentLineNumber + blank_lines)
        open_elements[-1][0].children.append(element)
        open_elements.append((element, []))

    def end(_tag: str) -> None:
        element, pieces = open_elements.pop()
        element.text = "".join(pieces).strip()

    def doctype(_name: str, system_id: str | None, _public_id: str | None, has_subset: int) -> None:
        if system_id or has_subset:
            raise refuse("XML entities and DTDs are not read. Remove the DOCTYPE and write the values out.")

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = lambda piece: open_elements[-1][1].append(piece)
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise CaptureError(
            f"{name} is not valid XML at line {error.lineno + blank_lines}, column {error.offset + 1}: "
            f"{expat.ErrorString(error.code)}. Correct it there."
        ) from None
    return document.children[0]


def _local(name: str) -> str:
    return name.rpartition(":")[2].lower()
