//! ONC RPC and Thrift.

mod clients;
mod limits;
mod protocols;
pub mod wire;

use crate::support::Daemon;

const BOTH_FRONTS: [&str; 4] = ["--rpc", "0", "--thrift", "0"];

fn serve(flags: &[&str]) -> Daemon {
    Daemon::serve(&[&BOTH_FRONTS, flags].concat())
}
