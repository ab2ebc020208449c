//! One row of a table, split into its cells.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

/// What spreadsheets put between cells.
pub(crate) const DELIMITERS: [u8; 4] = *b",;\t|";

/// The cells of the latest row, unquoted.
pub(crate) struct Cells {
    reader: Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Cells {
    /// This takes as long as splitting a hundred rows.
    pub fn new(delimiter: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self { reader, text: Vec::new(), ends: Vec::new() }
    }

    pub fn split(&mut self, mut row: &[u8]) {
        self.reader.reset();
        self.ends.clear();
        self.text.resize(row.len() + 1, 0);
        let mut filled = 0;
        loop {
            let (result, read, written) = self.reader.read_field(row, &mut self.text[filled..]);
            (row, filled) = (&row[read..], filled + written);
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { .. } => self.ends.push(filled),
                ReadFieldResult::OutputFull | ReadFieldResult::End => return,
            }
        }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Empty for a column that the row lacks.
    pub fn get(&self, column: usize) -> &[u8] {
        let start =
            column.checked_sub(1).and_then(|before| self.ends.get(before)).map_or(0, |&end| end);
        self.ends.get(column).map_or(&[], |&end| self.text[start..end].trim_ascii())
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|column| self.get(column))
    }
}
