// SPDX-License-Identifier: GPL-2.0

//! Writing JSON.

use std::fmt::{self, Display, Write};

/// A value, as its finished text.
#[derive(Clone, Debug)]
pub struct Json(String);

macro_rules! object {
    ($($name:literal: $value:expr),* $(,)?) => {
        $crate::json::Json::object([$(($name, $crate::json::Json::from($value))),*])
    };
}
pub(crate) use object;

impl Json {
    pub fn list(items: impl IntoIterator<Item = impl Into<Self>>) -> Self {
        let items: Vec<_> = items.into_iter().map(|item| item.into().0).collect();
        Self(format!("[{}]", items.join(",")))
    }

    pub fn object<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let field = |(name, value): (&str, Self)| format!("{}:{value}", Self::from(name));
        let fields: Vec<_> = fields.into_iter().map(field).collect();
        Self(format!("{{{}}}", fields.join(",")))
    }
}

impl From<&str> for Json {
    fn from(text: &str) -> Self {
        let mut quoted = String::from('"');
        for letter in text.chars() {
            let _ = match letter {
                '"' | '\\' => write!(quoted, "\\{letter}"),
                '\0'..' ' => write!(quoted, "\\u{:04x}", u32::from(letter)),
                _ => quoted.write_char(letter),
            };
        }
        Self(quoted + "\"")
    }
}

impl From<String> for Json {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl From<u64> for Json {
    fn from(number: u64) -> Self {
        Self(number.to_string())
    }
}

impl From<bool> for Json {
    fn from(truth: bool) -> Self {
        Self(truth.to_string())
    }
}

impl<T: Into<Self>> From<Option<T>> for Json {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self("null".into()), Into::into)
    }
}

impl Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
