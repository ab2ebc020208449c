// The half of scripts/cache-tests that runs in Node: the suite's server, its client, and the count.
// Arguments: the folder that the suite is installed in, and the proxy's HOST:PORT.

import { once } from 'node:events'
import http from 'node:http'
import net from 'node:net'
import { pathToFileURL } from 'node:url'

const GOALS = { required: 140, optimal: 72 }

// No published cache passes the first kind. The second disagrees with RFC 9111, section 5.1.
const LEFT_OUT = /^stale-close-|^age-parse-(?!(suffix|prefix|suffix-twoline)$)/

const [folder, proxyAddress] = process.argv.slice(2)
const proxy = new URL(`http://${proxyAddress}`)

/** @param {string} path */
const load = path => import(pathToFileURL(`${folder}/node_modules/${path}`).href)

/**
 * The suite's server would listen on every interface.
 * @returns {Promise<string>} its URL
 */
async function startServerOnLoopback () {
  /** @type {http.Server} */
  let server
  http.Server.prototype.listen = function () {
    server = this
    return net.Server.prototype.listen.call(this, 0, '127.0.0.1')
  }
  Object.assign(process.env, { npm_config_protocol: 'http', npm_config_port: '80', npm_config_pidfile: '/dev/null' })
  await load('http-cache-tests/server/server.mjs')
  if (!server.listening) await once(server, 'listening')
  return `http://127.0.0.1:${server.address().port}`
}

/** The suite's client knows only reverse proxies. This sends its requests to a forward one. */
class ForwardingAgent extends http.Agent {
  /** @param {http.ClientRequest} request @param {http.RequestOptions} options */
  addRequest (request, options) {
    request.path = `http://${request.getHeader('host')}${request.path}`
    super.addRequest(request, { ...options, host: proxy.hostname, hostname: proxy.hostname, port: proxy.port })
  }
}

const base = await startServerOnLoopback()
const { default: fetch } = await load('node-fetch/lib/index.js')
const { default: suites } = await load('http-cache-tests/tests/index.mjs')
const { runTests, getResults } = await load('http-cache-tests/client/runner.mjs')
const agent = new ForwardingAgent()
await runTests(suites, (url, init) => fetch(url, { ...init, agent }), false, base)

const results = getResults()
const tests = suites.flatMap(suite => suite.tests).filter(test => !test.browser_only)
let isShort = false
for (const [kind, goal] of Object.entries(GOALS)) {
  const counted = tests.filter(test => (test.kind ?? 'required') === kind && !LEFT_OUT.test(test.id))
  const failed = counted.filter(test => results[test.id] !== true)
  failed.forEach(test => console.log(`  ${kind} ${test.id}: ${results[test.id]?.[1]}`))
  const passed = counted.length - failed.length
  console.log(`${kind}: ${passed} of ${counted.length} (the goal is ${goal})`)
  isShort ||= passed < goal
}
process.exit(isShort ? 1 : 0)
