// SPDX-License-Identifier: GPL-2.0

//! What one row of the table of options says: how the option is written, parsed and shown.

use core::fmt;

use kernel::seq_file::{seq_print, SeqFile};

use super::Opt;
use crate::sys::fs_parser::{Form, Parameters};
use crate::sys::prelude::*;

/// What an option is set to: a number, 0 or 1 for a flag, or the index of a word.
pub(super) type Value = u32;

/// The value of `name=auto`, which no number stands for.
pub(super) const AUTO: Value = Value::MAX;

/// The value of an option that has no default, until it is given.
pub(super) const UNSET: Value = Value::MAX;

/// What may follow `name=`.
#[derive(Clone, Copy)]
pub(super) enum Syntax {
    /// The option takes no value.
    Nothing,
    /// Decimal digits, up to this number.
    Number(u32),
    /// Such a number, or `auto`.
    NumberOrAuto(u32),
    /// One of these words.
    Words(&'static [&'static str]),
    /// The name of a file in the root directory, which counts as 1, or nothing.
    FileName,
    /// The option is refused, with or without a value.
    Unsupported,
}

/// Why an option with this syntax is refused: what its value should have been.
impl fmt::Display for Syntax {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Number(most) => write!(f, "a number from 0 to {most}"),
            Self::NumberOrAuto(most) => write!(f, "auto, or a number from 0 to {most}"),
            Self::Words(words) => (words.iter().enumerate()).try_for_each(|(index, word)| {
                f.write_str(if index == 0 { "" } else { " or " })?;
                f.write_str(word)
            }),
            Self::FileName => f.write_str("the name of a file in the root directory"),
            Self::Nothing | Self::Unsupported => f.write_str("nothing"),
        }
    }
}

/// One mount option.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub(super) name: &'static CStr,
    pub(super) syntax: Syntax,
    pub(super) default: Value,
    /// What the name alone means, if it may stand alone.
    bare: Option<Value>,
    /// `noname` means 0, and `/proc/mounts` shows the value as `name` or `noname`.
    is_switch: bool,
    /// Other names that stand alone, and what each means.
    aliases: &'static [(&'static CStr, Value)],
    zero_is_default: bool,
    is_always_shown: bool,
    /// The options that go back to their defaults when this one is given.
    pub(super) cancels: &'static [Opt],
}

/// The vocabulary of the table.
impl Row {
    const fn new(name: &'static CStr, syntax: Syntax) -> Self {
        Self {
            name,
            syntax,
            default: 0,
            bare: None,
            is_switch: false,
            aliases: &[],
            zero_is_default: false,
            is_always_shown: false,
            cancels: &[],
        }
    }

    /// `name`.
    pub(super) const fn flag(name: &'static CStr) -> Self {
        Self::new(name, Syntax::Nothing).bare(1)
    }

    /// `name` or `noname`.
    pub(super) const fn switch(name: &'static CStr) -> Self {
        Self {
            is_switch: true,
            ..Self::flag(name)
        }
    }

    /// `name=N`, from 0 to `most`.
    pub(super) const fn number(name: &'static CStr, most: u32) -> Self {
        Self::new(name, Syntax::Number(most))
    }

    /// `name=N`, from 0 to `most`, or `name=auto`, which is the default.
    pub(super) const fn number_or_auto(name: &'static CStr, most: u32) -> Self {
        Self::new(name, Syntax::NumberOrAuto(most)).default(AUTO)
    }

    /// `name=WORD`. The first word is the default.
    pub(super) const fn words(name: &'static CStr, words: &'static [&'static str]) -> Self {
        Self::new(name, Syntax::Words(words))
    }

    /// `name=FILE`, or `name=` for none.
    pub(super) const fn file_name(name: &'static CStr) -> Self {
        Self::new(name, Syntax::FileName)
    }

    /// An option of ext4 that promises something which kinfs does not do.
    pub(super) const fn unsupported(name: &'static CStr) -> Self {
        Self::new(name, Syntax::Unsupported)
    }

    pub(super) const fn default(self, default: Value) -> Self {
        Self { default, ..self }
    }

    pub(super) const fn bare(self, value: Value) -> Self {
        Self {
            bare: Some(value),
            ..self
        }
    }

    /// A switch may also be written `name=0` or `name=1`.
    pub(super) const fn or_number(self) -> Self {
        Self {
            syntax: Syntax::Number(1),
            ..self
        }
    }

    /// A switch may also be written `name=N`, which is on unless that is 0.
    pub(super) const fn or_any_number(self) -> Self {
        Self {
            syntax: Syntax::Number(u32::MAX),
            ..self
        }
    }

    pub(super) const fn aliases(self, aliases: &'static [(&'static CStr, Value)]) -> Self {
        Self { aliases, ..self }
    }

    pub(super) const fn zero_is_default(self) -> Self {
        Self {
            zero_is_default: true,
            ..self
        }
    }

    pub(super) const fn always_shown(self) -> Self {
        Self {
            is_always_shown: true,
            ..self
        }
    }

    pub(super) const fn cancels(self, cancels: &'static [Opt]) -> Self {
        Self { cancels, ..self }
    }
}

impl Row {
    /// Tells `fs_parse` of each way to write the option.
    ///
    /// A value reaches [`Row::value`] as text, and a missing one as `None`. The kernel's numbers
    /// would accept `+1`, and its refusals do not say what was expected.
    pub(super) const fn describe(&self, parameters: &mut Parameters, token: u8) {
        let form = if self.is_switch {
            Form::FlagOrNo
        } else {
            Form::Flag
        };
        parameters.add(self.name, form, token);
        if !matches!(self.syntax, Syntax::Nothing) {
            parameters.add(self.name, Form::Value, token);
        }
        let mut aliases = self.aliases;
        while let [(alias, _), rest @ ..] = aliases {
            parameters.add(alias, Form::Flag, token);
            aliases = rest;
        }
    }

    /// What `key`, which `fs_parse` has matched to this row, means with `text` as its value.
    pub(super) fn value(&self, key: &CStr, text: Option<&CStr>, is_negated: bool) -> Option<Value> {
        let Some(text) = text else {
            return match self.aliases.iter().find(|(alias, _)| *alias == key) {
                Some(&(_, value)) => Some(value),
                None if is_negated => Some(0),
                None => self.bare,
            };
        };
        let text = text.to_str().ok()?;
        let value = match self.syntax {
            Syntax::NumberOrAuto(_) if text == "auto" => AUTO,
            Syntax::Number(most) | Syntax::NumberOrAuto(most)
                if text.bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                text.parse().ok().filter(|&number| number <= most)?
            }
            Syntax::Words(words) => words.iter().position(|&word| word == text)? as Value,
            // `/proc/mounts` shows the name as it is.
            Syntax::FileName if !text.contains(|it: char| it <= ' ' || "/,\\".contains(it)) => {
                (!text.is_empty()).into()
            }
            _ => return None,
        };
        Some(if value == 0 && self.zero_is_default {
            self.default
        } else if self.is_switch {
            value.min(1)
        } else {
            value
        })
    }

    /// Writes `value` as `/proc/mounts` has it. A default is left out.
    pub(super) fn show(&self, value: Value, out: &SeqFile) {
        if value == self.default && !self.is_always_shown {
            return;
        }
        let name = self.name;
        match self.syntax {
            _ if self.is_switch && value == 0 => seq_print!(out, ",no{name}"),
            Syntax::NumberOrAuto(_) if value == AUTO => seq_print!(out, ",{name}=auto"),
            Syntax::Number(_) | Syntax::NumberOrAuto(_) if !self.is_switch => {
                seq_print!(out, ",{name}={value}")
            }
            Syntax::Words(words) => {
                let word = words.get(value as usize).copied().unwrap_or_default();
                seq_print!(out, ",{name}={word}");
            }
            // The settings have the name.
            Syntax::FileName => {}
            _ => seq_print!(out, ",{name}"),
        }
    }
}
