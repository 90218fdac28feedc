"""The manual points at what exists, and leaves nothing out. System tests run its examples."""

import re

from support.manual import PAGES, ROOT, commands, prose

SOURCE_PATH = r"`((?:benchmarks|bootstrap|cache|cli|examples|gateway|overlay|sim|tests)/[\w./-]*)`"


def links(page):
    """The file and the anchor of each link within the repository."""
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)):
        name, _, anchor = target.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def test_links_and_anchors_resolve():
    known = {page: anchors(page) for page in PAGES}
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in known[target])
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    readme, *others = PAGES
    assert set(others) - {target for target, _ in links(readme)} == set()


def test_named_source_paths_exist():
    named = {path for page in PAGES for path in re.findall(SOURCE_PATH, prose(page))}
    assert named
    assert {path for path in named if not (ROOT / path).exists()} == set()


def test_the_reference_has_every_command_and_flag():
    reference = prose(ROOT / "docs" / "commands.md")
    documented = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", reference))
    missing = []
    for words, command in commands().items():
        name = " ".join(words)
        if f"`{name} " not in reference and f"`{name}`" not in reference:
            missing.append(name)
        for each in command.params:
            if each.param_type_name == "option" and not each.hidden:
                flags = [*each.opts, *each.secondary_opts]
                missing += [f"{name} {flag}" for flag in flags if flag not in documented]
    assert missing == []


def test_the_wire_format_has_every_message():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "overlay").rglob("*.py"))
    tags = set(re.findall(r'^class \w+\(Message, tag="([\w-]+)"', source, re.M))
    assert tags
    assert tags - set(re.findall(r"`([\w-]+)`", prose(ROOT / "docs" / "wire.md"))) == set()
