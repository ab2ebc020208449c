//! Names to addresses, leaving out those that a request may not reach. What is judged is thus what
//! is connected to.

use std::error::Error;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::origin::guard::{self, PrivateTarget};
use crate::pool::Pool;

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Reach {
    #[default]
    Anywhere,
    /// For a client on another machine: public addresses, and those of `--allow-target`.
    Confined,
    /// After a public host's redirect.
    Public,
}

#[derive(Clone)]
pub struct Resolver {
    pub reach: Reach,
    pub targets: Arc<[IpNet]>,
    pub threads: Arc<Pool>,
}

impl Resolver {
    pub async fn look_up(self, name: String) -> Result<Vec<IpAddr>, Box<dyn Error + Send + Sync>> {
        let (sender, receiver) = futures_channel::oneshot::channel();
        self.threads.run(move || _ = sender.send((name.as_str(), 0).to_socket_addrs()));
        let mut found: Vec<IpAddr> = receiver.await??.map(|address| address.ip()).collect();
        let (targets, refusal) = match self.reach {
            Reach::Anywhere => return Ok(found),
            Reach::Confined => (&*self.targets, PrivateTarget::ByClient),
            Reach::Public => (&[][..], PrivateTarget::ByRedirect),
        };
        found.retain(|&address| guard::is_open(targets, address));
        if found.is_empty() { Err(refusal.into()) } else { Ok(found) }
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let found = self.clone().look_up(name.as_str().to_owned());
        Box::pin(async move {
            let addresses = found.await?.into_iter().map(|address| SocketAddr::new(address, 0));
            Ok(Box::new(addresses) as Addrs)
        })
    }
}
