//! What peers say to each other. Each ask gets one answer. The names are part of the protocol.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::filter::Update;
use crate::cluster::{Piece, SharedRecord};
use crate::disk::Name;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(in crate::cluster) enum Ask {
    /// Opens a link, and says where the sender listens.
    Hello {
        address: SocketAddr,
    },
    Ping,
    /// The payload is a packet of the membership protocol.
    Gossip,
    /// The payload is the sender's filter, or the changes to it.
    Filter {
        update: Update,
    },
    /// With `wants_body`, the first piece comes along.
    Head {
        name: Name,
        wants_body: bool,
    },
    Piece {
        piece: Piece,
    },
    /// Of a later release.
    #[serde(other)]
    Unknown,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(in crate::cluster) enum Answer {
    Hello {
        address: SocketAddr,
    },
    /// The payload is the piece, if one was asked for.
    Done,
    Head {
        #[serde(rename = "parcel")]
        shared: Box<SharedRecord>,
    },
    #[serde(other)]
    Nothing,
}
