//! The real binary on a real mount, one file for each topic. All traffic stays on loopback.

mod support;

mod admin;
mod bodies;
mod boot;
mod chaos;
mod cluster;
mod commands;
mod configuration;
mod control;
mod diagnosis;
mod disk;
mod disk_faults;
mod engine;
mod errors;
mod faults;
mod freshness;
mod index_pages;
mod interrupts;
mod large_files;
mod layout;
mod logins;
mod memory;
mod mirrors;
mod names;
mod offline;
mod paths;
mod policies;
mod proxy;
mod recipes;
mod rpc;
mod run;
mod shadows;
mod simulator;
mod tools;
