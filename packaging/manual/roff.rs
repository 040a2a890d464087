// SPDX-License-Identifier: GPL-2.0

//! Writing a man page, from Markdown and from lists of terms.

use pulldown_cmark::{Event, HeadingLevel, Options, Parser, Tag, TagEnd};

#[derive(Default)]
pub struct Page {
    roff: String,
    /// The lists that are open, each with its next number if it has numbers.
    lists: Vec<Option<u64>>,
    /// The heads of the open table's columns, as roff.
    columns: Vec<String>,
}

impl Page {
    pub fn new(number: u8, summary: &str) -> Self {
        let mut page = Self::default();
        let version = env!("CARGO_PKG_VERSION");
        page.request(&format!(r#"TH KINFS {number} "" "kinfs {version}""#));
        // Names of options and files must not be hyphenated or spread out.
        for request in ["nh", "nr HY 0", "ad l", "ds AD l"] {
            page.request(request);
        }
        page.section("Name");
        page.write(&format!(r"kinfs \- {}", escape(summary)));
        page
    }

    pub fn finish(mut self) -> String {
        self.end_line();
        self.roff
    }

    pub fn section(&mut self, title: &str) {
        self.request(&format!("SH {}", escape(&title.to_uppercase())));
    }

    pub fn term(&mut self, term: &str, meaning: &str) {
        self.tagged(&code(term), &escape(meaning));
    }

    pub fn indented(&mut self, write: impl FnOnce(&mut Self)) {
        self.request("RS");
        write(self);
        self.request("RE");
    }

    /// A heading of the first level opens a section, and the others a subsection.
    pub fn markdown(&mut self, source: &str) {
        let events = &mut Parser::new_ext(source, Options::ENABLE_TABLES);
        while let Some(event) = events.next() {
            match event {
                Event::Start(Tag::Heading { level, .. }) => {
                    let title = plain(events, TagEnd::Heading(level));
                    match level {
                        HeadingLevel::H1 => self.section(&title),
                        _ => self.request(&format!("SS {}", escape(&title))),
                    }
                }
                Event::Start(Tag::Paragraph) => self.paragraph(),
                Event::Start(Tag::CodeBlock(_)) => self.example(&plain(events, TagEnd::CodeBlock)),
                Event::Start(Tag::List(first)) => {
                    if !self.lists.is_empty() {
                        self.request("RS");
                    }
                    self.lists.push(first);
                }
                Event::End(TagEnd::List(_)) => {
                    self.lists.pop();
                    if !self.lists.is_empty() {
                        self.request("RE");
                    }
                }
                Event::Start(Tag::Item) => self.item(),
                Event::Start(Tag::TableHead) => {
                    self.columns = cells(events, TagEnd::TableHead);
                    if let [first, .., last] = &self.columns.clone()[..] {
                        self.tagged(&format!(r"\fI{first}\fR"), &format!(r"\fI{last}\fR"));
                    }
                }
                Event::Start(Tag::TableRow) => self.row(&cells(events, TagEnd::TableRow)),
                Event::SoftBreak => self.end_line(),
                Event::HardBreak => self.request("br"),
                event => self.write(&inline(event, events)),
            }
        }
    }

    fn paragraph(&mut self) {
        let opens_item = self.roff.ends_with(" 3\n") && !self.lists.is_empty();
        if !opens_item {
            self.request(if self.lists.is_empty() { "PP" } else { "IP" });
        }
    }

    fn item(&mut self) {
        let mark = match self.lists.last_mut() {
            Some(Some(number)) => format!("{}.", std::mem::replace(number, *number + 1)),
            _ => r"\(bu".to_owned(),
        };
        self.request(&format!("IP {mark} 3"));
    }

    fn example(&mut self, lines: &str) {
        for request in ["PP", "RS 4", "EX"] {
            self.request(request);
        }
        for line in lines.lines() {
            self.write(&(literal(&line.replace('\t', "    ")) + "\n"));
        }
        self.request("EE");
        self.request("RE");
    }

    /// The cells are too long for a terminal's table, so the first is a term and the last its meaning.
    fn row(&mut self, cells: &[String]) {
        let [first, middle @ .., last] = cells else {
            return;
        };
        self.tagged(first, last);
        let labelled = self.columns.iter().skip(1).zip(middle);
        let notes: Vec<_> = labelled
            .filter(|(_, cell)| !cell.is_empty())
            .map(|(head, cell)| format!("{head}: {cell}."))
            .collect();
        if !notes.is_empty() {
            self.request("br");
            self.write(&notes.join(" "));
        }
    }

    fn tagged(&mut self, tag: &str, text: &str) {
        self.request("TP");
        self.write(if tag.is_empty() { r"\&" } else { tag });
        self.end_line();
        self.write(text);
    }

    fn request(&mut self, request: &str) {
        self.end_line();
        self.roff.extend([".", request, "\n"]);
    }

    fn write(&mut self, text: &str) {
        // At the start of a line, these would begin a request.
        if self.roff.ends_with('\n') && text.starts_with(['.', '\'']) {
            self.roff.push_str(r"\&");
        }
        self.roff.push_str(text);
    }

    fn end_line(&mut self) {
        if !self.roff.is_empty() && !self.roff.ends_with('\n') {
            self.roff.push('\n');
        }
    }
}

/// The roff for an event within a line. A link takes the events up to its end.
fn inline(event: Event<'_>, events: &mut Parser<'_>) -> String {
    match event {
        Event::Text(text) | Event::InlineHtml(text) => escape(&text),
        Event::Code(text) => code(&text),
        Event::Start(Tag::Emphasis) => r"\fI".to_owned(),
        Event::Start(Tag::Strong) => r"\fB".to_owned(),
        Event::End(TagEnd::Emphasis | TagEnd::Strong) => r"\fR".to_owned(),
        Event::Start(Tag::Link { dest_url, .. }) => {
            let text = plain(events, TagEnd::Link);
            let target = dest_url.split('#').next().unwrap_or_default();
            match target.is_empty() || target.ends_with(&text) {
                true => escape(&text),
                false => escape(&format!("{text} ({target})")),
            }
        }
        _ => String::new(),
    }
}

/// The text up to `end`, without its markup.
fn plain(events: &mut Parser<'_>, end: TagEnd) -> String {
    let inside = events.take_while(|event| *event != Event::End(end));
    let texts = inside.filter_map(|event| match event {
        Event::Text(text) | Event::Code(text) => Some(text.into_string()),
        Event::SoftBreak => Some(" ".to_owned()),
        _ => None,
    });
    texts.collect()
}

/// The cells up to `end`, as roff.
fn cells(events: &mut Parser<'_>, end: TagEnd) -> Vec<String> {
    let (mut cells, mut cell) = (Vec::new(), String::new());
    while let Some(event) = events.next().filter(|event| *event != Event::End(end)) {
        match event {
            Event::End(TagEnd::TableCell) => cells.push(std::mem::take(&mut cell)),
            event => cell += &inline(event, events),
        }
    }
    cells
}

fn code(text: &str) -> String {
    format!(r"\fB{}\fR", literal(text))
}

/// For what may be pasted into a shell, where a typographer's hyphens and quotes would not do.
fn literal(text: &str) -> String {
    escape(text).replace('-', r"\-").replace('\'', r"\(aq")
}

fn escape(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '\\' => r"\e".to_owned(),
        '"' => r"\(dq".to_owned(),
        c if c.is_ascii() => c.to_string(),
        c => format!(r"\[u{:04X}]", u32::from(c)),
    });
    escaped.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn convert(markdown: &str) -> String {
        let mut page = Page::default();
        page.markdown(markdown);
        page.finish()
    }

    #[test]
    fn text_cannot_become_a_request_or_an_escape() {
        assert_eq!(
            convert("a…\n.b `\\x -'`\n\n```\n.c\n```"),
            ".PP\na\\[u2026]\n\\&.b \\fB\\ex \\-\\(aq\\fR\n.PP\n.RS 4\n.EX\n\\&.c\n.EE\n.RE\n"
        );
    }

    #[test]
    fn a_row_keeps_every_cell() {
        assert_eq!(
            convert("| A | B | C |\n|-|-|-|\n| `a` | b | [c](d.md) |"),
            ".TP\n\\fIA\\fR\n\\fIC\\fR\n.TP\n\\fBa\\fR\nc (d.md)\n.br\nB: b.\n"
        );
    }

    #[test]
    fn lists_nest_and_count() {
        assert_eq!(
            convert("1. a\n   - b\n2. c"),
            ".IP 1. 3\na\n.RS\n.IP \\(bu 3\nb\n.RE\n.IP 2. 3\nc\n"
        );
    }
}
