// SPDX-License-Identifier: GPL-2.0

//! Cumulative histograms by powers of two.

use crate::json::{object, Json};
use crate::text::{bar, share};

#[derive(Default)]
pub struct Histogram {
    /// At `n`, the count and the weight of the values up to 2^n that fit no earlier bucket.
    buckets: Vec<(u64, u64)>,
    sum: u64,
    max: u64,
}

struct Row {
    up_to: u64,
    count: u64,
    /// The weight of this row and of those before it.
    cumulative: u64,
}

impl Histogram {
    pub fn add(&mut self, value: u64, weight: u64) {
        let index = value.next_power_of_two().ilog2() as usize;
        self.buckets
            .resize(self.buckets.len().max(index + 1), (0, 0));
        self.buckets[index].0 += 1;
        self.buckets[index].1 += weight;
        self.sum += value;
        self.max = self.max.max(value);
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().map(|bucket| bucket.0).sum()
    }

    pub fn sum(&self) -> u64 {
        self.sum
    }

    pub fn max(&self) -> u64 {
        self.max
    }

    fn rows(&self) -> impl Iterator<Item = Row> + '_ {
        let mut cumulative = 0;
        let filled = self.buckets.iter().enumerate().filter(|it| it.1 .0 > 0);
        filled.map(move |(index, &(count, weight))| {
            cumulative += weight;
            Row {
                up_to: 1 << index,
                count,
                cumulative,
            }
        })
    }

    pub fn table(&self, [values, counted]: [&str; 2], show: impl Fn(u64) -> String) -> String {
        let Some(last) = self.rows().last() else {
            return String::new();
        };
        let mut text = format!("{values:>14} {counted:>12}  cumulative\n");
        for Row {
            up_to,
            count,
            cumulative,
        } in self.rows()
        {
            let (limit, share) = (
                format!("≤ {}", show(up_to)),
                share(cumulative, last.cumulative),
            );
            // Rounding down keeps 100% for the row that has everything.
            let percent = (share * 1000.0).floor() / 10.0;
            text += &format!(
                "{limit:>14} {count:>12}  {percent:9.1}%  {}\n",
                bar(share, 30)
            );
        }
        text
    }

    pub fn json(&self) -> Json {
        Json::list(self.rows().map(|row| {
            object! { "up_to": row.up_to, "count": row.count, "cumulative": row.cumulative }
        }))
    }
}
