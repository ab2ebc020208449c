//! Both protocols byte by byte, for what no generated client will send.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::support::{DEADLINE, Daemon};

pub const PROGRAM: u32 = 0x2057_4346;
pub const LAST: u32 = 1 << 31;

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn sized(bytes: &[u8]) -> Vec<u8> {
    [&words(&[bytes.len() as u32]), bytes].concat()
}

pub fn record(message: &[u8]) -> Vec<u8> {
    [&words(&[LAST | message.len() as u32]), message].concat()
}

/// A strict, buffered Thrift call.
pub fn thrift_call(method: &str, fields: &[u8]) -> Vec<u8> {
    [&[0x80, 1, 0, 1][..], &sized(method.as_bytes()), &words(&[7]), fields, &[0]].concat()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Onc,
    Buffered,
    Framed,
}

pub const STYLES: [Style; 3] = [Style::Onc, Style::Buffered, Style::Framed];

impl Style {
    pub fn get(self, url: impl AsRef<[u8]>) -> Vec<u8> {
        let mut url = sized(url.as_ref());
        let thrift = thrift_call("get", &[&[11, 0, 1], &url[..]].concat());
        url.resize(url.len().next_multiple_of(4), 0);
        match self {
            Self::Onc => record(&[words(&[7, 0, 2, PROGRAM, 1, 1, 0, 0, 0, 0]), url].concat()),
            Self::Buffered => thrift,
            Self::Framed => sized(&thrift),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Page {
    pub status: u32,
    pub error: String,
    pub body: Vec<u8>,
}

impl Page {
    pub fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self { status: 200, error: String::new(), body: body.into() }
    }

    #[track_caller]
    pub fn assert_failed(&self, cause: &str) {
        assert_eq!((self.status, self.body.len()), (0, 0));
        assert!(self.error.contains(cause), "{}", self.error);
    }
}

pub struct Wire {
    pub stream: TcpStream,
    pub style: Style,
    received: usize,
}

impl Wire {
    pub fn new(daemon: &Daemon, style: Style) -> Self {
        let flag = if style == Style::Onc { "--rpc" } else { "--thrift" };
        let stream = TcpStream::connect(daemon.address(flag)).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, style, received: 0 }
    }

    pub fn send(&mut self, bytes: &[u8]) -> &mut Self {
        self.stream.write_all(bytes).unwrap();
        self
    }

    pub fn ask(&mut self, url: impl AsRef<[u8]>) -> &mut Self {
        self.send(&self.style.get(url))
    }

    pub fn get(&mut self, url: impl AsRef<[u8]>) -> Page {
        self.ask(url).page()
    }

    pub fn take(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).unwrap();
        self.received += count;
        bytes
    }

    #[track_caller]
    pub fn expect(&mut self, bytes: &[u8]) -> &mut Self {
        assert_eq!(self.take(bytes.len()), bytes);
        self
    }

    fn number(&mut self) -> u32 {
        u32::from_be_bytes(self.take(4).try_into().unwrap())
    }

    fn bytes(&mut self) -> Vec<u8> {
        let length = self.number() as usize;
        let bytes = self.take(length);
        if self.style == Style::Onc {
            self.expect(&vec![0; length.next_multiple_of(4) - length]);
        }
        bytes
    }

    pub fn page(&mut self) -> Page {
        let length = (self.style != Style::Buffered).then(|| self.number());
        self.received = 0;
        let (status, error, body, last);
        if self.style == Style::Onc {
            status = self.expect(&words(&[7, 1, 0, 0, 0, 0])).number();
            (error, body, last) = (self.bytes(), self.bytes(), LAST);
        } else {
            self.expect(b"\x80\x01\0\x02\0\0\0\x03get\0\0\0\x07");
            status = self.expect(&[12, 0, 0, 8, 0, 1]).number();
            error = self.expect(&[11, 0, 2]).bytes();
            (body, last) = (self.expect(&[11, 0, 3]).bytes(), 0);
            self.expect(&[0, 0]);
        }
        assert!(length.is_none_or(|length| length == last | self.received as u32));
        Page { status, error: String::from_utf8(error).unwrap(), body }
    }

    /// Waits until the daemon hangs up, and gives what it sent first.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        bytes
    }
}
