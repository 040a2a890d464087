// SPDX-License-Identifier: GPL-2.0

//! Sizes as people type them.

const EXPECTED: &str = "expected max, or a size such as 2.5G, 20GB, +10G, -10G or 50%";

/// What 100% is in [`Amount::Share`].
const WHOLE: u128 = 100_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    Bytes(u64),
    /// Of the volume's present size, in millionths of a percent.
    Share(u64),
}

/// The size to give a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Size {
    To(Amount),
    Larger(Amount),
    Smaller(Amount),
    /// All that the device and the format allow.
    Max,
}

impl Size {
    /// The bytes that it comes to for a volume that has `present`, unless it is [`Size::Max`].
    pub fn bytes(self, present: u64) -> Option<u64> {
        let bytes = |amount| match amount {
            Amount::Bytes(bytes) => bytes,
            Amount::Share(share) => {
                u64::try_from(u128::from(present) * u128::from(share) / WHOLE).unwrap_or(u64::MAX)
            }
        };
        match self {
            Self::To(amount) => Some(bytes(amount)),
            Self::Larger(amount) => Some(present.saturating_add(bytes(amount))),
            Self::Smaller(amount) => Some(present.saturating_sub(bytes(amount))),
            Self::Max => None,
        }
    }
}

pub fn parse_size(text: &str) -> Result<Size, &'static str> {
    let text = text.to_ascii_lowercase();
    match text.split_at_checked(1) {
        _ if text == "max" => Ok(Size::Max),
        Some(("+", amount)) => parse_amount(amount).map(Size::Larger),
        Some(("-", amount)) => parse_amount(amount).map(Size::Smaller),
        _ => parse_amount(&text).map(Size::To),
    }
}

fn parse_amount(text: &str) -> Result<Amount, &'static str> {
    if let Some(number) = text.strip_suffix('%') {
        return scaled(number, WHOLE / 100).map(Amount::Share);
    }
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let factor = match unit.as_bytes() {
        [] => 1,
        [letter, suffix @ ..] => {
            let power = b"kmgt".iter().position(|known| known == letter);
            let base: u128 = match suffix {
                b"" | b"ib" => 1024,
                b"b" => 1000,
                _ => return Err(EXPECTED),
            };
            base.pow(1 + power.ok_or(EXPECTED)? as u32)
        }
    };
    scaled(number, factor).map(Amount::Bytes)
}

/// A decimal number times `factor`, rounded down.
fn scaled(number: &str, factor: u128) -> Result<u64, &'static str> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(EXPECTED);
    }
    let exact = || {
        let scaled = digits.parse::<u128>().ok()?.checked_mul(factor)?;
        u64::try_from(scaled / 10u128.checked_pow(fraction.len() as u32)?).ok()
    };
    exact().ok_or("the number has too many digits")
}
