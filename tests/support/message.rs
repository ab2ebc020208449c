//! Reading HTTP/1 messages strictly: one that ends early is an error.

use std::io::{self, BufRead, ErrorKind, Read};

pub fn read_line(input: &mut impl BufRead) -> io::Result<String> {
    let mut line = Vec::new();
    input.read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\r\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(String::from_utf8_lossy(line).into_owned())
}

#[derive(Clone, Debug)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut fields = Vec::new();
        while let Some((name, value)) = read_line(input)?.split_once(':') {
            fields.push((name.to_owned(), value.trim().to_owned()));
        }
        Ok(Self(fields))
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        let named = self.0.iter().filter(|field| field.0.eq_ignore_ascii_case(name));
        named.map(|field| field.1.as_str()).collect()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn framing(&self) -> Option<Framing> {
        let chunks = self.get("transfer-encoding").map(|_| Framing::Chunks(0));
        chunks.or_else(|| Some(Framing::Length(self.get("content-length")?.parse().unwrap())))
    }
}

/// How a body ends, with the bytes that are left of it or of its chunk.
pub enum Framing {
    Length(usize),
    Chunks(usize),
    Close,
}

impl Default for Framing {
    fn default() -> Self {
        Self::Length(0)
    }
}

pub struct Body<'a, R> {
    pub input: &'a mut R,
    pub framing: &'a mut Framing,
}

impl<R: BufRead> Read for Body<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Framing::Chunks(0) = self.framing {
            // All chunks but the first follow the line break of another.
            let line = Some(read_line(self.input)?).filter(|line| !line.is_empty());
            let line = line.map_or_else(|| read_line(self.input), Ok)?;
            *self.framing = match usize::from_str_radix(&line, 16).map_err(io::Error::other)? {
                0 => Fields::read(self.input).map(|_trailers| Framing::Length(0))?,
                size => Framing::Chunks(size),
            };
        }
        match self.framing {
            Framing::Close => self.input.read(buffer),
            Framing::Length(0) => Ok(0),
            Framing::Length(left) | Framing::Chunks(left) => {
                let count = self.input.take(*left as u64).read(buffer)?;
                *left -= count;
                if count == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(count) }
            }
        }
    }
}
