import pytest

from scaffold import Document, InputError
from scaffold.files import office

SPACES = " ".join(
    f'xmlns:{prefix}="http://schemas.openxmlformats.org/{name}"'
    for prefix, name in {
        "w": "wordprocessingml/2006/main",
        "m": "officeDocument/2006/math",
        "r": "officeDocument/2006/relationships",
        "mc": "markup-compatibility/2006",
    }.items()
)
RELATIONSHIPS = (
    '<Relationships><Relationship Id="a" Target="https://example.org" TargetMode="External"/>'
    '<Relationship Id="b" Type="x/header" Target="header.xml"/></Relationships>'
)


@pytest.fixture
def read(saved):
    def read(body, links=True, **parts):
        parts["document"] = f"<w:body>{body}</w:body>"
        members = {f"word/{name}.xml": f"<w:{name} {SPACES}>{xml}</w:{name}>" for name, xml in parts.items()}
        path = saved("a.docx", {**members, "word/_rels/document.xml.rels": RELATIONSHIPS})
        return Document.open(path, links=links).read().strip()

    return read


def r(text, properties=""):
    return f"<w:r><w:rPr>{properties}</w:rPr><w:t>{text}</w:t></w:r>"


def p(runs, properties=""):
    return f"<w:p><w:pPr>{properties}</w:pPr>{runs}</w:p>"


def item(id, level):
    return p(r("x"), f'<w:numPr><w:ilvl w:val="{level}"/><w:numId w:val="{id}"/></w:numPr>')


def level(number, style, text, more=""):
    values = f'<w:start w:val="1"/><w:numFmt w:val="{style}"/><w:lvlText w:val="{text}"/>'
    return f'<w:lvl w:ilvl="{number}">{values}{more}</w:lvl>'


def field(instruction, result="", data=""):
    begin, middle, end = (
        f'<w:r><w:fldChar w:fldCharType="{kind}">{{}}</w:fldChar></w:r>'
        for kind in ("begin", "separate", "end")
    )
    code = f"<w:r><w:instrText>{instruction}</w:instrText></w:r>"
    return begin.format(data) + code + middle.format("") + result + end.format("")


NUMBERING = (
    '<w:abstractNum w:abstractNumId="0">'
    + level(0, "upperRoman", "Article %1")
    + level(1, "decimalZero", "%1.%2", '<w:isLgl/><w:pStyle w:val="Clause"/>')
    + level(2, "lowerLetter", "(%3)")
    + level(3, "hebrew1", "%4.", '<w:lvlRestart w:val="0"/>')
    + "</w:abstractNum>"
    + "".join(f'<w:num w:numId="{id}"><w:abstractNumId w:val="0"/></w:num>' for id in (1, 2))
    + '<w:num w:numId="3"><w:abstractNumId w:val="0"/>'
    '<w:lvlOverride w:ilvl="0"><w:startOverride w:val="9"/></w:lvlOverride></w:num>'
)


@pytest.mark.parametrize(
    ("items", "labels"),
    [
        (
            [(1, 0), (1, 1), (1, 2), (1, 2), (1, 0), (1, 1), (1, 2)],
            "Article I,1.01,(a),(b),Article II,2.01,(a)",
        ),
        ([(1, 0), (2, 0), (3, 0), (3, 0)], "Article I,Article II,Article IX,Article X"),
        ([(1, 1), (1, 0), (0, 0)], "1.01,Article II,"),
        ([(1, 3), (1, 0), (1, 3)], "1.,Article II,2."),
    ],
)
def test_automatic_numbers_are_as_word_shows_them(read, caplog, items, labels):
    text = read("".join(item(*each) for each in items), numbering=NUMBERING)
    assert [line.removesuffix("x").strip() for line in text.split("\n\n")] == labels.split(",")
    assert ("given in digits: hebrew1" in caplog.text) == ((1, 3) in items)


def test_a_style_passes_on_its_number_and_its_level_of_heading(read):
    styles = (
        '<w:style w:styleId="Titre2"><w:name w:val="heading 2"/></w:style><w:style w:styleId="Clause">'
        '<w:basedOn w:val="Titre2"/><w:pPr><w:numPr><w:numId w:val="1"/></w:numPr></w:pPr></w:style>'
    )
    body = p(r("Rent"), '<w:pStyle w:val="Clause"/>') * 2
    assert read(body, styles=styles, numbering=NUMBERING) == "## 1.01 Rent\n\n## 1.02 Rent"


def test_tracked_changes_are_accepted(read, caplog):
    gone = "<w:del><w:r><w:delText>30</w:delText></w:r></w:del>"
    deleted_item = item(1, 0).replace("</w:numPr>", "</w:numPr><w:rPr><w:del/></w:rPr>").replace(r("x"), gone)
    body = p(
        r("Within ") + gone + f"<w:ins>{r('14')}</w:ins><w:moveFrom>{r('at once')}</w:moveFrom>",
        "<w:rPr><w:del/></w:rPr>",
    )
    body += p(r(" days") + f"<w:moveTo>{r(', at once')}</w:moveTo>") + deleted_item + item(1, 0)
    assert (read(body, numbering=NUMBERING), caplog.messages) == (
        "Within 14 days, at once\n\nArticle I x",
        [],
    )


def m(name, **parts):
    return (
        f"<m:{name}>"
        + "".join(f"<m:{key}><m:r><m:t>{text}</m:t></m:r></m:{key}>" for key, text in parts.items())
        + f"</m:{name}>"
    )


@pytest.mark.parametrize(
    ("runs", "text"),
    [
        (f'<w:fldSimple w:instr="MERGEFIELD a">{r("1,250")}</w:fldSimple>', "1,250"),
        (field("REF a", r("clause ") + field("PAGE", r("4"))), "clause 4"),
        (field('HYPERLINK "https://a.example"', r("here")), "[here](https://a.example)"),
        (field("FORMCHECKBOX", data="<w:ffData><w:checkBox><w:checked/></w:checkBox></w:ffData>"), "☒"),
        (
            field(
                "FORMCHECKBOX",
                data='<w:ffData><w:checkBox><w:default w:val="1"/>'
                '<w:checked w:val="0"/></w:checkBox></w:ffData>',
            ),
            "☐",
        ),
        (
            field(
                "FORMDROPDOWN",
                data='<w:ffData><w:ddList><w:result w:val="1"/>'
                '<w:listEntry w:val="a"/><w:listEntry w:val="b"/></w:ddList></w:ffData>',
            ),
            "b",
        ),
        ('<w:r><w:sym w:font="Wingdings" w:char="F0FE"/><w:sym w:font="Symbol" w:char="F06D"/></w:r>', "☒μ"),
        (f"<w:sdt><w:sdtPr/><w:sdtContent>{r('☒')}</w:sdtContent></w:sdt>", "☒"),
        (
            r("10")
            + r("2", '<w:vertAlign w:val="superscript"/>')
            + r("3", '<w:vertAlign w:val="superscript"/>'),
            "10^23^",
        ),
        (r("old ", "<w:strike/>") + r("new", '<w:strike w:val="0"/>'), "~~old~~ new"),
        (
            f"<m:oMath>{m('f', num='37w', den='240')}{m('rad', deg='3', e='x')}</m:oMath>",
            r"$\frac{37w}{240}\sqrt[3]{x}$",
        ),
        (
            f"<m:oMath>{m('nary', sub='0', sup='1', e='x')}{m('sSup', e='a+b', sup='2')}</m:oMath>",
            "$∫_{0}^{1} x{a+b}^{2}$",
        ),
        (
            r("a")
            + "<mc:AlternateContent>"
            + f"<mc:Choice><w:txbxContent>{p(r('box'))}</w:txbxContent></mc:Choice>"
            f"<mc:Fallback><w:txbxContent>{p(r('box'))}</w:txbxContent></mc:Fallback></mc:AlternateContent>",
            "a\n\nbox",
        ),
    ],
)
def test_what_a_line_shows_survives(read, caplog, runs, text):
    assert (read(p(runs)), caplog.messages) == (text, [])


def test_cells_keep_their_columns(read):
    def tc(text, properties=""):
        return f"<w:tc><w:tcPr>{properties}</w:tcPr>{p(r(text))}</w:tc>"

    rows = [
        tc("a", '<w:vMerge w:val="restart"/>') + tc("b") + tc("c"),
        tc("", "<w:vMerge/>") + f"<w:sdt><w:sdtContent>{tc('1')}</w:sdtContent></w:sdt>",
        '<w:trPr><w:gridBefore w:val="2"/></w:trPr>' + tc("2"),
        "<w:trPr><w:del/></w:trPr>" + tc("1"),
        tc("wide", '<w:gridSpan w:val="2"/>') + tc("3"),
    ]
    table = f"<w:tbl>{''.join(f'<w:tr>{row}</w:tr>' for row in rows)}</w:tbl>"
    expected = "| a | b | c |\n| --- | --- | --- |\n| a | 1 |  |\n|  |  | 2 |\n| wide |  | 3 |"
    assert read(table * 300) == "\n\n".join([expected] * 300)  # longer than a block of the parser


def test_notes_headers_and_links(read):
    body = p(
        r("4,250")
        + '<w:r><w:footnoteReference w:id="7"/></w:r>'
        + f'<w:hyperlink r:id="a">{r("more")}</w:hyperlink>'
    )
    parts = {"footnotes": f'<w:footnote w:id="7">{p(r("In June"))}</w:footnote>', "header": p(r("Draft"))}
    assert (
        read(body, **parts) == "Page header: Draft\n\n4,250[^1][more](https://example.org)\n\n[^1]: In June"
    )
    assert "4,250[^1]more\n" in read(body, links=False, **parts)


def test_text_that_the_reader_passes_over_is_named_with_its_place(read, caplog):
    body = (
        p(r("Seen")) * 5000
        + p(r("white lie", "<w:vanish/>"))
        + "<w:novelty><w:t>unheard of</w:t></w:novelty>"
    )
    assert "lie" not in read(body, sidebar=p(r("in another part")))
    for piece in "'white lie' (word/document.xml)", "'unheard of'", "'in another part' (word/sidebar.xml)":
        assert piece in caplog.text


@pytest.mark.parametrize("limit", ["UNPACKED", "_TREE"])
def test_a_file_past_a_limit_is_named(read, monkeypatch, limit):
    monkeypatch.setattr(office, limit, 100_000)
    with pytest.raises(InputError, match=r"a\.docx: .*limit of 100,000 bytes"):
        read(p(r(limit) * 10_000))
