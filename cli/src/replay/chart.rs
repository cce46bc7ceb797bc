//! Refusals over time, in fixed memory: the columns get twice as wide whenever they run out.

use crate::log::SECOND;

const COLUMNS: usize = 60;
const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

pub struct Chart {
    pub start: Option<u64>,
    /// In nanoseconds.
    pub width: u64,
    last_column: usize,
    /// For each rule. One that has refused nobody is empty.
    rows: Vec<Vec<u64>>,
}

impl Chart {
    pub fn new(rules: usize) -> Self {
        Self { start: None, width: SECOND, last_column: 0, rows: vec![Vec::new(); rules] }
    }

    /// Times never go back.
    pub fn move_to(&mut self, time: u64) {
        let since = time - *self.start.get_or_insert(time - time % SECOND);
        while since / self.width >= COLUMNS as u64 {
            self.width *= 2;
            for row in &mut self.rows {
                *row = row.chunks(2).map(|pair| pair.iter().sum()).collect();
            }
        }
        self.last_column = (since / self.width) as usize;
    }

    pub fn note_refusal(&mut self, rule: usize) {
        self.rows[rule].resize(self.last_column + 1, 0);
        self.rows[rule][self.last_column] += 1;
    }

    pub fn columns(&self, rule: usize) -> Vec<u64> {
        (0..=self.last_column).map(|at| self.rows[rule].get(at).copied().unwrap_or(0)).collect()
    }

    pub fn drawn(&self, rule: usize) -> String {
        let most = self.rows[rule].iter().copied().max().unwrap_or(1);
        let bar = |count: u64| {
            if count == 0 { '·' } else { BARS[(count * 8).div_ceil(most) as usize - 1] }
        };
        self.columns(rule).into_iter().map(bar).collect()
    }
}
